/** Two threads move money between the same accounts, in opposite directions. */
public class Transfer {
    static class Account {
        int balance = 100;

        synchronized void sendTo(Account other, int amount) {
            balance -= amount;
            pause();
            other.receive(amount);
        }

        synchronized void receive(int amount) {
            balance += amount;
        }
    }

    static void pause() {
        try { Thread.sleep(200); } catch (InterruptedException e) { throw new AssertionError(e); }
    }

    public static void main(String[] arguments) throws InterruptedException {
        Account shop = new Account(), customer = new Account();
        Thread refund = new Thread(() -> shop.sendTo(customer, 10), "refund");
        refund.start();
        customer.sendTo(shop, 30);
        refund.join();
        System.out.println("the shop has " + shop.balance);
    }
}
