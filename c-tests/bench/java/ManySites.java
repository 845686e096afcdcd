import java.util.concurrent.Phaser;
import java.util.concurrent.atomic.AtomicLong;

/**
 * The microbenchmark of Android Dimmunix: threads run synchronized blocks on random objects at random sites, and compute
 * inside and outside them. The class Blocks has the sites, and scripts/bench/cases/java.py writes it.
 *
 * usage: ManySites THREADS SITES LOCKS_IN_ALL WORK. Prints the ns per lock.
 *        ManySites FIRST_SITE SITES. Deadlocks at those sites.
 * WORK counts steps, not time, so that overhead cannot hide in it.
 */
public final class ManySites {
    static final int OBJECTS = 1 << 14;
    static final long[][] objects = new long[OBJECTS][1];
    static volatile long sink;

    static long compute(long state, long steps) {
        while (steps-- > 0) state = (state ^ state >>> 29) * 6364136223846793005L + 1;
        return state;
    }

    static void run(long seed, int sites, AtomicLong remaining, long work) {
        long[] state = {seed};
        Runnable busyWait = () -> state[0] = compute(state[0], work / 2 + 1);
        while (remaining.decrementAndGet() >= 0) {
            busyWait.run();
            Blocks.enter((int) (state[0] >>> 40) % sites, objects[(int) (state[0] >>> 20 & OBJECTS - 1)], busyWait);
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        int sites = Integer.parseInt(arguments[1]);
        if (arguments.length == 2) {
            int first = Integer.parseInt(arguments[0]);
            Ring.deadlock(sites, (thread, lock, inside) -> Blocks.enter(first + thread, objects[lock], inside));
            return;
        }
        Thread[] threads = new Thread[Integer.parseInt(arguments[0])];
        long locks = Long.parseLong(arguments[2]), work = Long.parseLong(arguments[3]), uses = 0;
        // The paper measures a steady rate. So the clock starts when each site has run and the busy wait is compiled, and
        // no thread ends before it stops.
        for (int site = 0; site < sites; site++) Blocks.enter(site, new long[1], () -> {});
        for (int i = 0; i < 20_000; i++) sink = compute(sink, 500);
        AtomicLong remaining = new AtomicLong(locks);
        Phaser phases = new Phaser(threads.length + 1);
        long[] times = new long[threads.length];
        for (int i = 0; i < threads.length; i++) {
            int me = i;
            threads[i] = new Thread(() -> {
                phases.arriveAndAwaitAdvance();
                run(me * 1000003L, sites, remaining, work);
                times[me] = System.nanoTime();
                phases.arriveAndAwaitAdvance();
            });
            threads[i].start();
        }
        while (phases.getUnarrivedParties() > 1) Thread.sleep(1);
        long start = System.nanoTime(), end = start;
        phases.arriveAndDeregister();
        for (Thread thread : threads) thread.join();
        for (long time : times) end = Math.max(end, time);
        for (long[] object : objects) uses += object[0];
        if (uses != locks) throw new AssertionError(uses);
        System.out.println((double) (end - start) / locks);
    }
}
