import java.util.concurrent.*;
import java.util.concurrent.locks.*;

/** Programs that look stuck for a while, and finish. */
public class Working extends Common {
    static final ReentrantLock a = new ReentrantLock(), b = new ReentrantLock();

    public static void main(String[] arguments) throws Exception { run(Working.class, arguments); }

    static void orderedContention() throws Exception {
        long end = System.nanoTime() + 1_500_000_000L;
        Object first = new Object(), second = new Object();
        Task both = () -> {
            while (System.nanoTime() < end) synchronized (first) { a.lock(); synchronized (second) { Thread.yield(); } a.unlock(); }
        };
        all(both, both, both, both, () -> { synchronized (second) { sleep(900); } });
    }

    static void waitUnderMonitor() throws Exception {
        Object outer = new Object(), inner = new Object();
        all(() -> { synchronized (outer) { synchronized (inner) { meet(1); inner.wait(1200); } } },
            () -> { awaitArrival(); synchronized (outer) {} });
    }

    static void tryOther(Lock first, Lock second) throws Exception {
        first.lock();
        meet();
        if (second.tryLock(1200, TimeUnit.MILLISECONDS)) second.unlock();
        first.unlock();
    }

    static void timedTries() throws Exception { all(() -> tryOther(a, b), () -> tryOther(b, a)); }

    static void interrupted() throws Exception {
        Thread victim = start("victim", () -> {
            a.lock();
            meet();
            try { b.lockInterruptibly(); b.unlock(); } catch (InterruptedException expected) {}
            a.unlock();
        });
        all(() -> { b.lock(); meet(); a.lock(); }, () -> { sleep(1500); victim.interrupt(); });
    }

    /** The agent looks at threads while they end. */
    static void threadsComeAndGo() throws Exception {
        for (long end = System.nanoTime() + 3_000_000_000L; System.nanoTime() < end;) {
            Phaser gate = new Phaser(300);
            Task[] tasks = new Task[gate.getRegisteredParties()];
            java.util.Arrays.fill(tasks, (Task) gate::arriveAndAwaitAdvance);
            all(tasks);
        }
    }

    static class Slow {
        static { meet(1); sleep(1200); }
    }

    static void slowInitializer() throws Exception { all(() -> new Slow(), () -> { awaitArrival(); new Slow(); }); }
}
