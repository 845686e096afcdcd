import java.util.Hashtable;
import java.util.Vector;

/** A loop of synchronized methods, on shared objects and on one that does not escape. Prints the ns per round. */
public final class Monitors {
    static final int WARM_BATCHES = 50, BATCHES = 200, ROUNDS = 10_000, KEYS = 64;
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
        for (int i = 0; i < WARM_BATCHES; i++) batch();
        long start = System.nanoTime();
        for (int i = 0; i < BATCHES; i++) batch();
        System.out.println((double) (System.nanoTime() - start) / BATCHES / ROUNDS);
    }
}
