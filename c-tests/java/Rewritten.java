import java.io.*;
import java.lang.instrument.*;
import java.lang.reflect.*;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.locks.*;

/** Three deadlocks, and programs that must work as before once those methods have been rewritten. */
public class Rewritten extends Common {
    public static void main(String[] arguments) throws Exception { run(Rewritten.class, arguments); }

    static class Box implements Serializable {
        final ReentrantLock lock = new ReentrantLock();
        final Condition changed = lock.newCondition();
        int count;

        synchronized int method(Task task, long kind) throws Exception {
            task.run();
            switch ((int) kind) {
                case 1: return 10;
                case 2: synchronized (this) { return 20; }
                case 900: throw new IOException("method");
                default: return 0;
            }
        }

        int method(int other) { return other; }

        int block(Task task, long kind) throws Exception {
            for (int round = 0; ; round++) {
                synchronized (this) {
                    task.run();
                    if (kind == 900) throw new IOException("block");
                    if (round >= kind) return new StringBuilder(kind > 1 ? "ab" : "").length() * 10;
                }
            }
        }

        int locked(Task task, long kind) throws Exception {
            lock.lock();
            try {
                task.run();
                if (kind == 900) throw new IOException("locked");
                while (kind == 3 && count == 0) changed.await(1, TimeUnit.MINUTES);
                return kind == 2 ? 20 : 0;
            } finally {
                lock.unlock();
            }
        }
    }

    interface Site { int call(Box box, Task task, long kind) throws Exception; }

    static final Site[] SITES = {Box::method, Box::block, Box::locked};
    static final Box one = new Box(), two = new Box();
    static final Task NOTHING = () -> {};

    static void oppose(Site site) throws Exception {
        all(() -> site.call(one, () -> { meet(); site.call(two, NOTHING, 0); }, 0),
            () -> site.call(two, () -> { meet(); site.call(one, NOTHING, 0); }, 0));
    }

    static void hangInMethod() throws Exception { oppose(SITES[0]); }

    static void hangInBlock() throws Exception { oppose(SITES[1]); }

    static void hangInLock() throws Exception { oppose(SITES[2]); }

    /** A claim that was left behind would keep the other thread out. */
    static void exceptions() throws Exception {
        for (Site site : SITES) {
            try {
                site.call(one, NOTHING, 900);
                check(false);
            } catch (IOException expected) {
                System.out.println(expected.getMessage() + " " + expected.getStackTrace()[0].getLineNumber());
            }
            // An overflow inside ReentrantLock itself would make the JVM warn.
            try { if (site != SITES[2]) recurse(site); } catch (StackOverflowError expected) {}
            check(!Thread.holdsLock(one));
            all(() -> check(site.call(two, NOTHING, 2) == 20));
        }
    }

    static void recurse(Site site) throws Exception { site.call(one, () -> recurse(site), 0); }

    /** A thread that waits has given its place up, so that the one which wakes it can come in with another lock. */
    static void waits() throws Exception {
        for (Site site : SITES) {
            one.count = 0;
            CountDownLatch isIn = new CountDownLatch(1);
            boolean isLock = site == SITES[2];
            Task await = () -> { isIn.countDown(); while (!isLock && one.count == 0) one.wait(); };
            Task wake = () -> { one.count = 1; if (isLock) one.changed.signal(); else one.notify(); };
            all(() -> site.call(one, await, isLock ? 3 : 0),
                () -> { isIn.await(); site.call(two, () -> site.call(one, wake, 0), 0); });
        }
    }

    /** The second thread yields while it holds a monitor that the first then needs. */
    static void starvation() throws Exception {
        Object other = new Object();
        all(() -> one.block(() -> { meet(); sleep(50); synchronized (other) {} }, 0),
            () -> { synchronized (other) { meet(); two.block(NOTHING, 0); } });
    }

    /** The second thread has its lock already, and the first waits for it in a way that nobody can see. */
    static void reentry() throws Exception {
        CountDownLatch isThrough = new CountDownLatch(1);
        all(() -> one.block(() -> { meet(); isThrough.await(); }, 0),
            () -> { meet(); synchronized (two) { two.block(NOTHING, 0); } isThrough.countDown(); });
    }

    static void hot() throws Exception {
        Task loop = () -> {
            for (int i = 0; i < 20_000; i++) {
                for (Site site : SITES) site.call(i % 2 == 0 ? one : two, NOTHING, i % 3);
                one.method(() -> one.count++, 1);
            }
        };
        all(loop, loop);
        check(one.count == 40_000);
    }

    static void reflection() throws Exception {
        Arrays.stream(Box.class.getDeclaredMethods()).map(Method::toString).sorted().forEach(System.out::println);
        System.out.println(Arrays.toString(Box.class.getDeclaredFields()));
        System.out.println(ObjectStreamClass.lookup(Box.class).getSerialVersionUID());
        System.out.println(new Thread().getName() + " " + Thread.activeCount());
    }

    static void virtualThreads() throws Exception {
        ExecutorService pool = (ExecutorService) Executors.class.getMethod("newVirtualThreadPerTaskExecutor").invoke(null);
        List<Future<Integer>> results = new ArrayList<>();
        for (int i = 0; i < 300; i++) {
            Site site = SITES[i % 3];
            results.add(pool.submit(() -> site.call(new Box(), () -> sleep(5), 2)));
        }
        for (Future<Integer> result : results) check(result.get() == 20);
        oppose(SITES[0]);
    }

    static Instrumentation instrumentation;

    public static void premain(String options, Instrumentation given) { instrumentation = given; }

    /** As another agent, this changes the code of each method that has a site. */
    static void redefinition() throws Exception {
        byte[] bytes = Rewritten.class.getResourceAsStream("Rewritten$Box.class").readAllBytes();
        String changed = new String(bytes, "ISO-8859-1").replace("java/io/IOException", "java/lang/Exception");
        instrumentation.retransformClasses(Box.class);
        oppose(SITES[0]);
        instrumentation.redefineClasses(new ClassDefinition(Box.class, changed.getBytes("ISO-8859-1")));
        one.method(() -> check(Thread.holdsLock(one)), 0);
        try { one.method(NOTHING, 900); } catch (Exception thrown) { System.out.println(thrown.getClass()); }
        reflection();
    }
}
