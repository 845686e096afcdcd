import java.util.concurrent.atomic.AtomicInteger;

/** What the Java test programs share. Each runs the method that its argument names, and then prints "done". */
class Common {
    interface Task { void run() throws Exception; }

    private static final AtomicInteger arrived = new AtomicInteger();

    static void run(Class<?> program, String[] arguments) throws Exception {
        program.getDeclaredMethod(arguments[0]).invoke(null);
        System.out.println("done");
    }

    static void check(boolean condition) {
        if (!condition) throw new AssertionError();
    }

    static void sleep(long ms) {
        try { Thread.sleep(ms); } catch (InterruptedException e) { throw new AssertionError(e); }
    }

    /** Waits until `count` threads have come, but not for ever: avoidance may be holding one back. */
    static void meet(int count) {
        arrived.incrementAndGet();
        for (int waited = 0; waited < 400 && arrived.get() < count; waited += 2) sleep(2);
    }

    static void meet() { meet(2); }

    static void awaitArrival() {
        while (arrived.get() == 0) sleep(1);
    }

    static Thread start(String name, Task task) {
        Thread thread = new Thread(() -> {
            try {
                task.run();
            } catch (Throwable error) {
                error.printStackTrace();
                Runtime.getRuntime().halt(1);
            }
        }, name);
        thread.start();
        return thread;
    }

    static void all(Task... tasks) throws Exception {
        Thread[] threads = new Thread[tasks.length];
        for (int i = 0; i < tasks.length; i++) threads[i] = start("worker-" + i, tasks[i]);
        for (Thread thread : threads) thread.join();
    }
}
