import java.util.Hashtable;
import java.util.Vector;

/**
 * A loop of synchronized methods, on shared objects and on one that does not escape, whose locks the compiler removes.
 * Prints the ns per round, in the best of many short batches.
 */
public final class Monitors {
    static final int BATCHES = 600, ROUNDS = 10_000, KEYS = 64;
    static final Vector<Integer> vector = new Vector<>();
    static final Hashtable<Integer, Integer> table = new Hashtable<>();
    static long sum;

    static void batch() {
        for (int i = 0; i < ROUNDS; i++) {
            Integer key = vector.get(i % KEYS);
            table.put(key, key);
            sum += table.get(key) + new StringBuffer().append('a').append('b').length();
        }
    }

    public static void main(String[] arguments) {
        for (int i = 0; i < KEYS; i++) vector.add(i);
        long best = Long.MAX_VALUE;
        for (int i = 0; i < BATCHES; i++) {
            long start = System.nanoTime();
            batch();
            best = Math.min(best, System.nanoTime() - start);
        }
        System.out.println((double) best / ROUNDS);
    }
}
