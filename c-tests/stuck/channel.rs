//! A thread holds a mutex while it waits for a message, and the sender first needs that mutex.

use std::sync::{Mutex, mpsc};

static TOTAL: Mutex<u32> = Mutex::new(0);

fn main() {
    let (sender, receiver) = mpsc::channel();
    let total = TOTAL.lock().unwrap();
    std::thread::spawn(move || {
        let seen = *TOTAL.lock().unwrap(); // wants total
        sender.send(seen).unwrap();
    });
    let seen = receiver.recv().unwrap(); // awaits message
    println!("done with {seen} and {total}");
}
