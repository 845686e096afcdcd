import java.nio.file.*;

/** Has the JVM verify each class that a file names, and then does some work with them. Prints the claims that it made. */
public class LinkAll {
    public static void main(String[] arguments) throws Exception {
        Class<?> hooks = Class.forName("java.lang.DimmunixHooks");
        hooks.getField("counted").set(null, Thread.currentThread());
        for (String name : Files.readAllLines(Path.of(arguments[0]))) Class.forName(name, false, null).getDeclaredMethods();
        int status = javax.tools.ToolProvider.getSystemJavaCompiler().run(null, null, null, "-d", "compiled", arguments[1]);
        System.out.println(status + " " + hooks.getField("open").get(null) + " " + hooks.getField("made").get(null));
    }
}
