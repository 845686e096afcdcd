/** A test edits this file at its two comments, and compiles it again. */
public class Bank extends Common {
    // Members

    static void transfer(Object from, Object to) {
        new Runnable() {
            public void run() {
                synchronized (from) {
                    System.getProperty("a constant");
                    // Statements
                    meet();
                    synchronized (to) {}
                }
            }
        }.run();
    }

    public static void main(String[] arguments) throws Exception {
        Object a = new Object(), b = new Object();
        all(() -> transfer(a, b), () -> transfer(b, a));
        System.out.println("done");
    }
}
