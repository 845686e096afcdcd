import java.util.concurrent.*;
import java.util.concurrent.locks.*;

/** Deadlocks of java.util.concurrent. A comment marks each line at which a thread takes the lock that another waits for. */
public class Locks extends Common {
    static final ReentrantLock a = new ReentrantLock(), b = new ReentrantLock(true);
    static final ReentrantReadWriteLock table = new ReentrantReadWriteLock();
    static final Object monitor = new Object();

    public static void main(String[] arguments) throws Exception { run(Locks.class, arguments); }

    static void touch(Lock lock) {
        lock.lock();
        lock.unlock();
    }

    static void transfer(Lock from, Lock to) {
        from.lock(); // transfer
        try {
            meet();
            touch(to);
        } finally {
            from.unlock();
        }
    }

    static void transfers() throws Exception { all(() -> transfer(a, b), () -> transfer(b, a)); }

    /** A pool's worker holds a lock of its own around each task. */
    static void inPool() throws Exception {
        ExecutorService pool = Executors.newFixedThreadPool(2);
        Future<?> one = pool.submit(() -> transfer(a, b)), two = pool.submit(() -> transfer(b, a));
        one.get();
        two.get();
        pool.shutdown();
    }

    static void interruptibly(Lock first, Lock second) throws Exception {
        first.lockInterruptibly(); // interruptibly
        meet();
        second.lockInterruptibly();
        second.unlock();
        first.unlock();
    }

    static void nobodyInterrupts() throws Exception { all(() -> interruptibly(a, b), () -> interruptibly(b, a)); }

    static void afterTry(Lock first, Lock second) throws Exception {
        if (first.tryLock(1, TimeUnit.MINUTES)) { // try
            meet();
            touch(second);
            first.unlock();
        }
    }

    static void tries() throws Exception { all(() -> afterTry(a, b), () -> afterTry(b, a)); }

    static class Shard {
        final Lock index = new ReentrantLock(), rows = new ReentrantLock();

        void copyFrom(Shard other) {
            index.lock();
            rows.lock(); // rows
            meet();
            touch(other.rows);
            rows.unlock();
            index.unlock();
        }
    }

    static void secondOfTwo() throws Exception {
        Shard one = new Shard(), two = new Shard();
        all(() -> one.copyFrom(two), () -> two.copyFrom(one));
    }

    interface Guard extends AutoCloseable { void close(); }

    static class Guarded implements Guard {
        final Lock lock = new ReentrantLock();

        Guard enter() { lock.lock(); return this; }

        public void close() { lock.unlock(); }
    }

    static void underGuards(Guarded first, Guarded second) {
        try (Guard outer = first.enter()) { // guard
            meet();
            try (Guard inner = second.enter()) {}
        }
    }

    static void wrappers() throws Exception {
        Guarded one = new Guarded(), two = new Guarded();
        all(() -> underGuards(one, two), () -> underGuards(two, one));
    }

    static void read(int count) {
        table.readLock().lock(); // read
        try {
            meet(count);
            synchronized (monitor) {}
        } finally {
            table.readLock().unlock();
        }
    }

    static void underMonitor(Lock lock, int count, long delay) {
        synchronized (monitor) { // monitor
            meet(count);
            sleep(delay);
            touch(lock);
        }
    }

    static void readerAndMonitor() throws Exception { all(() -> read(2), () -> underMonitor(table.writeLock(), 2, 0)); }

    /** Only the first reader is named in the lock itself. */
    static void secondReader() throws Exception {
        table.readLock().lock();
        Thread reader = start("reader", () -> read(2)), writer = start("writer", () -> underMonitor(table.writeLock(), 2, 0));
        sleep(200);
        table.readLock().unlock();
        reader.join();
        writer.join();
    }

    static void behindWriter() throws Exception {
        Task writer = () -> { meet(3); touch(table.writeLock()); };
        all(() -> read(3), () -> underMonitor(table.readLock(), 3, 300), writer);
    }

    static final Condition changed = a.newCondition();

    static void awaitUnderAnother() throws Exception {
        a.lock();
        b.lock(); // awaiter
        meet(1);
        changed.await(600, TimeUnit.MILLISECONDS);
        b.unlock();
        a.unlock();
    }

    static void signal() {
        awaitArrival();
        a.lock(); // signaller
        changed.signal();
        touch(b);
        a.unlock();
    }

    static void awaitRetake() throws Exception { all(Locks::awaitUnderAnother, Locks::signal); }

    static void upgrade() {
        table.readLock().lock();
        touch(table.writeLock());
    }
}
