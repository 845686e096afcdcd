/** Deadlocks through the mutexes of natives.c. */
public class Natives extends Common {
    static final Object monitor = new Object();

    static native void lock(int which);

    static native void unlock(int which);

    public static void main(String[] arguments) throws Exception {
        System.load(System.getProperty("natives"));
        run(Natives.class, arguments);
    }

    static void mixed() throws Exception {
        all(() -> { synchronized (monitor) { meet(); lock(0); unlock(0); } },
            () -> { lock(0); meet(); synchronized (monitor) {} unlock(0); });
    }

    static void nest(int first) { lock(first); meet(); lock(1 - first); unlock(1 - first); unlock(first); }

    static void onlyMutexes() throws Exception { all(() -> nest(0), () -> nest(1)); }
}
