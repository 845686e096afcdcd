/** A test marks the last two classes as compiled for Java 1.4, which has no constant for a class. */
public class Ancient extends Common {
    public static void main(String[] arguments) throws Exception {
        if (arguments.length == 0) all(() -> First.call(true), () -> Second.call(true));
        First.call(true);
        System.out.println("done");
    }
}

class First {
    static synchronized void call(boolean goesOn) { if (goesOn) { Common.meet(); Second.call(false); } }
}

class Second {
    static synchronized void call(boolean goesOn) { if (goesOn) { Common.meet(); First.call(false); } }
}
