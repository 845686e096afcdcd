//! Two pools with no work. In each, one worker waits for a job under a mutex, and the others wait for that mutex.

use std::sync::{Arc, Mutex, mpsc};

fn pool() -> mpsc::Sender<u32> {
    let (sender, receiver) = mpsc::channel();
    let jobs = Arc::new(Mutex::new(receiver));
    for _ in 0..3 {
        let jobs = jobs.clone();
        std::thread::spawn(move || while jobs.lock().unwrap().recv().is_ok() {});
    }
    sender
}

fn main() {
    let _pools = [pool(), pool()];
    std::io::read_to_string(std::io::stdin()).unwrap();
    println!("done");
}
