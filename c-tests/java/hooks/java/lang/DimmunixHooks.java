package java.lang;

/** Stands in for the agent's class, and counts the claims of one thread. */
public final class DimmunixHooks {
    public static Thread counted;
    public static long made, open;

    public static int enter(Object lock, int token, int site) {
        if (token != 0 || counted == null || Thread.currentThread() != counted) return token;
        made++;
        open++;
        return 1;
    }

    public static int exit(int token) {
        if (token != 0) open--;
        return 0;
    }

    public static int exitUnless(boolean isLocked, int token) { return isLocked ? token : exit(token); }

    public static Object same(Object lock) { return lock; }

    public static void beforeAwait(Object condition, int token) {}

    public static void afterAwait(Object condition, int token) {}
}
