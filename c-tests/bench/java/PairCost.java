import java.util.concurrent.locks.ReentrantLock;

/**
 * usage: PairCost block|method|lock [deadlock]. Prints the ns per lock and unlock, in the best of many short batches.
 * It goes round several locks, so that the compiler cannot merge one pair with the next.
 */
public final class PairCost {
    static final int LOCKS = 16, BATCHES = 150, PAIRS = 20_000;
    static final PairCost[] objects = new PairCost[LOCKS];

    final ReentrantLock lock = new ReentrantLock();
    long uses;

    void inBlock(Runnable inside) {
        synchronized (this) {
            use(inside);
        }
    }

    synchronized void inMethod(Runnable inside) {
        use(inside);
    }

    void inLock(Runnable inside) {
        lock.lock();
        try {
            use(inside);
        } finally {
            lock.unlock();
        }
    }

    void use(Runnable inside) {
        uses++;
        if (inside != null) inside.run();
    }

    static void pair(char kind, int lock, Runnable inside) {
        PairCost object = objects[lock % LOCKS];
        if (kind == 'b') object.inBlock(inside);
        else if (kind == 'm') object.inMethod(inside);
        else object.inLock(inside);
    }

    static long batch(char kind) {
        long start = System.nanoTime();
        for (int i = 0; i < PAIRS; i++) pair(kind, i, null);
        return System.nanoTime() - start;
    }

    public static void main(String[] arguments) {
        char kind = arguments[0].charAt(0);
        for (int i = 0; i < LOCKS; i++) objects[i] = new PairCost();
        if (arguments.length > 1) {
            Ring.deadlock(2, (thread, lock, inside) -> pair(kind, lock, inside));
            return;
        }
        long best = Long.MAX_VALUE;
        for (int i = 0; i < BATCHES; i++) best = Math.min(best, batch(kind));
        System.out.println((double) best / PAIRS);
    }
}
