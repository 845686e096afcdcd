import java.util.*;

/** Deadlocks of monitors. A comment marks each line at which a thread takes the lock that another waits for. */
public class Monitors extends Common {
    static final Object a = new Object(), b = new Object();

    public static void main(String[] arguments) throws Exception { run(Monitors.class, arguments); }

    static void nest(Object first, Object second, int count) {
        synchronized (first) { // nest
            meet(count);
            synchronized (second) {}
        }
    }

    static void blocks() throws Exception { all(() -> nest(a, b, 2), () -> nest(b, a, 2)); }

    static void ring() throws Exception {
        Object[] locks = new Object[6];
        Arrays.setAll(locks, i -> new Object());
        Task[] tasks = new Task[locks.length];
        Arrays.setAll(tasks, i -> (Task) () -> nest(locks[i], locks[(i + 1) % locks.length], locks.length));
        all(tasks);
    }

    static class Left {
        static synchronized long call(long depth, double unused) { // left
            return depth == 0 ? 0 : pause() + Right.call(0); }
    }

    static class Right {
        static synchronized long call(int depth) { // right
            return depth == 0 ? 0 : pause() + Left.call(0, 0); }
    }

    static int pause() { meet(); return 0; }

    static void staticMethods() throws Exception { all(() -> Left.call(1, 1), () -> Right.call(1)); }

    static class Slow {
        @Override public boolean equals(Object other) { meet(); return true; }
        @Override public int hashCode() { return 0; }
    }

    static void vectors() throws Exception {
        Vector<Slow> one = new Vector<>(List.of(new Slow(), new Slow())), two = new Vector<>(List.of(new Slow(), new Slow()));
        all(() -> one.equals(two), () -> two.equals(one));
    }

    /** The JVM loads StringBuffer before it runs any code. */
    static void buffers() throws Exception {
        StringBuffer one = new StringBuffer(), two = new StringBuffer();
        all(() -> one.append(slowly(two)), () -> two.append(slowly(one)));
    }

    static Object slowly(StringBuffer buffer) {
        return new Object() {
            @Override public String toString() { meet(); return buffer.toString(); }
        };
    }

    static void waitUnderAnother() throws Exception {
        synchronized (a) {
            synchronized (b) { // waiter
                meet(1);
                pauseOn(a);
            }
        }
    }

    static void pauseOn(Object monitor) throws Exception { monitor.wait(600); }

    static void takeBoth(boolean notifies) {
        awaitArrival();
        synchronized (a) { // notifier
            if (notifies) a.notify();
            synchronized (b) {}
        }
    }

    static void waitNotified() throws Exception { all(Monitors::waitUnderAnother, () -> takeBoth(true)); }

    static void waitTimedOut() throws Exception { all(Monitors::waitUnderAnother, () -> takeBoth(false)); }

    static class Account {
        final Object log = new Object();

        synchronized void audit(Account other) { // audit
            synchronized (log) { meet(); compare(other); } }

        synchronized void compare(Account other) { other.touch(); }

        synchronized void touch() {}
    }

    /** Only the outermost of the entries of a monitor can yield. */
    static void reentered() throws Exception {
        Account one = new Account(), two = new Account();
        all(() -> one.audit(two), () -> two.audit(one));
    }

    static void recover(Object own, Object first, Object second) {
        synchronized (own) {
            synchronized (first) { // recover
                try {
                    throw new IllegalStateException();
                } catch (IllegalStateException expected) {
                    meet();
                    synchronized (second) {}
                }
            }
        }
    }

    static void inHandler() throws Exception { all(() -> recover(new Object(), a, b), () -> recover(new Object(), b, a)); }

    static class Node extends ArrayList<Object> {
        Node(Object first, Object second) {
            super(new ArrayList<>(first == a ? 1 : 2));
            synchronized (first) { // constructor
                meet();
                synchronized (second) {}
            }
        }
    }

    static void constructors() throws Exception { all(() -> new Node(a, b), () -> new Node(b, a)); }

    static void joinUnderMonitor() throws Exception {
        synchronized (a) {
            start("needs-it", () -> { synchronized (a) {} }).join();
        }
    }
}
