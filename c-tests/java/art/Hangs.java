import java.util.concurrent.Phaser;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;

/** Two threads that always deadlock, in the way that the argument names. With `none` they do not. */
public class Hangs {
    static final Object red = new Object(), blue = new Object();
    static final Phaser both = new Phaser(2);

    static void meet() {
        both.arriveAndAwaitAdvance();
    }

    static void enter(Object monitor) {
        synchronized (monitor) {}
    }

    static void meetAndEnter(Object monitor) {
        meet();
        enter(monitor);
    }

    // The two overloads differ in nothing but their parameters, and the two lambdas in nothing but their numbers.
    static void paint(int unused) {
        synchronized (red) { meetAndEnter(blue); }
    }

    static void paint(long unused) {
        synchronized (blue) { meetAndEnter(red); }
    }

    static void lambdas() throws InterruptedException {
        run(
            () -> { synchronized (red) { meetAndEnter(blue); } },
            () -> { synchronized (blue) { meetAndEnter(red); } });
    }

    synchronized void visit(Hangs other) {
        meetAndEnter(other);
    }

    static void sleeper() {
        synchronized (red) {
            synchronized (blue) {
                meet();
                try {
                    red.wait();
                } catch (InterruptedException interrupted) {
                    throw new AssertionError(interrupted);
                }
            }
        }
    }

    static void waker() {
        meet();
        synchronized (red) {
            red.notify();
            enter(blue);
        }
    }

    static void transfer(Lock from, Lock to) {
        from.lock();
        meet();
        to.lock();
    }

    static void run(Runnable first, Runnable second) throws InterruptedException {
        Thread[] threads = {new Thread(first, "first"), new Thread(second, "second")};
        for (Thread thread : threads) thread.start();
        for (Thread thread : threads) thread.join();
        System.out.println("done");
    }

    public static void main(String[] arguments) throws InterruptedException {
        Hangs host = new Hangs(), guest = new Hangs();
        Lock left = new ReentrantLock(), right = new ReentrantLock();
        switch (arguments[0]) {
            case "overloads" -> run(() -> paint(0), () -> paint(0L));
            case "lambdas" -> lambdas();
            case "methods" -> run(() -> host.visit(guest), () -> guest.visit(host));
            case "retake" -> run(Hangs::sleeper, Hangs::waker);
            case "locks" -> run(() -> transfer(left, right), () -> transfer(right, left));
            default -> run(() -> meetAndEnter(red), () -> meetAndEnter(red));
        }
    }
}
