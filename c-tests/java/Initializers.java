/** Deadlocks of static initializers. */
public class Initializers extends Common {
    public static void main(String[] arguments) throws Exception { run(Initializers.class, arguments); }

    static class Left {
        static int value;
        static { meet(); value = Right.value; }
    }

    static class Right {
        static int value;
        static { meet(); value = Left.value; }
    }

    static void mutual() throws Exception { all(() -> new Left(), () -> Class.forName("Initializers$Right")); }

    static class Shape {
        static { meet(1); sleep(500); }
        static final Shape EMPTY = new Circle();
    }

    static class Circle extends Shape {}

    static void subclass() throws Exception { all(() -> new Shape(), () -> { awaitArrival(); new Circle(); }); }

    static class Eager {
        static {
            try { start("helper", () -> {}).join(); } catch (InterruptedException e) { throw new AssertionError(e); }
        }
    }

    /** The lambda is a method of the class that is being initialized. */
    static void lambda() { new Eager(); }
}
