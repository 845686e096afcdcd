import java.util.concurrent.Phaser;

/** A deadlock from which the benchmark learns how a history names its sites. */
final class Ring {
    interface Sites {
        /** Runs `inside` with that lock, which it takes at a site of that thread's own. */
        void enter(int thread, int lock, Runnable inside);
    }

    /** Each thread holds its own lock, and asks for the next one's. */
    static void deadlock(int threads, Sites sites) {
        Phaser allHold = new Phaser(threads);
        for (int i = 0; i < threads; i++) {
            int me = i;
            new Thread(() -> sites.enter(me, me, () -> {
                allHold.arriveAndAwaitAdvance();
                sites.enter(me, (me + 1) % threads, null);
            })).start();
        }
    }
}
