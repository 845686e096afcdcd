//! Child processes with a time limit.

use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};
use tempfile::NamedTempFile;

/// How long a child may run. `DIMMUNIX_TEST_LIMIT` overrides it, in seconds.
static LIMIT: LazyLock<Duration> = LazyLock::new(|| {
    Duration::from_secs(std::env::var("DIMMUNIX_TEST_LIMIT").map_or(240, |seconds| seconds.parse().unwrap()))
});

#[derive(Debug)]
pub struct Output {
    /// The exit status, or 128 plus the number of the signal, as in a shell.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn says(&self, phrases: &[&str]) -> &Self {
        for phrase in phrases {
            assert!(
                self.stderr.contains(phrase) || self.stdout.contains(phrase),
                "no {phrase:?} in:\n{}{}",
                self.stdout,
                self.stderr
            );
        }
        self
    }

    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert_eq!(self.status, status, "\n{}{}", self.stdout, self.stderr);
        self
    }

    /// It succeeded, and nothing was reported.
    #[track_caller]
    pub fn is_clean(&self) -> &Self {
        assert_eq!((self.status, self.stderr.as_str()), (0, ""), "{}", self.stdout);
        self
    }

    #[track_caller]
    pub fn survived(&self) -> &Self {
        self.is_clean().says(&["done"])
    }
}

/// A child in a process group of its own, which is killed when this is dropped.
pub struct Running {
    pub child: Child,
    description: String,
    outputs: [NamedTempFile; 2],
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.is_running() {
            // SAFETY: the group is the one made for this child, which has not been reaped.
            unsafe { libc::kill(-(self.child.id() as i32), libc::SIGKILL) };
            let _ = self.child.wait();
        }
    }
}

impl Running {
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    fn read(&self, stream: usize) -> String {
        String::from_utf8_lossy(&fs::read(&self.outputs[stream]).unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        self.read(1)
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the child has not been reaped.
        unsafe { libc::kill(self.child.id() as i32, signal) };
    }

    /// False if it is still running after `span`.
    pub fn ends_within(&mut self, span: Duration) -> bool {
        let end = Instant::now() + span;
        while self.is_running() && Instant::now() < end {
            sleep(Duration::from_millis(5));
        }
        !self.is_running()
    }

    /// Waits until it has written `phrase`, and is still running.
    #[track_caller]
    pub fn await_output(&mut self, phrase: &str) {
        let end = Instant::now() + *LIMIT;
        while !(self.read(0) + &self.read(1)).contains(phrase) {
            assert!(
                self.is_running() && Instant::now() < end,
                "{} never said {phrase:?}:\n{}",
                self.description,
                self.stderr()
            );
            sleep(Duration::from_millis(5));
        }
    }

    /// Closes its standard input, and waits for it.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        self.child.stdin.take();
        assert!(self.ends_within(*LIMIT), "{} ran out of time:\n{}", self.description, self.stderr());
        let status = self.child.wait().unwrap();
        Output {
            status: status.code().or(status.signal().map(|n| 128 + n)).unwrap(),
            stdout: self.read(0),
            stderr: self.read(1),
        }
    }
}

pub trait Run {
    fn start(&mut self) -> Running;

    #[track_caller]
    fn run(&mut self) -> Output {
        self.start().finish()
    }
}

impl Run for Command {
    fn start(&mut self) -> Running {
        let outputs = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let [stdout, stderr] =
            outputs.each_ref().map(|file| File::options().append(true).open(file).unwrap());
        self.stdin(Stdio::piped()).stdout(stdout).stderr(stderr).process_group(0);
        // A file that another test is copying can be open for writing in that test's forked child.
        let busy = |result: &std::io::Result<Child>| {
            result.as_ref().is_err_and(|e| e.raw_os_error() == Some(libc::ETXTBSY))
        };
        let spawned = (0..100)
            .map(|_| self.spawn().inspect_err(|_| sleep(Duration::from_millis(10))))
            .find(|result| !busy(result));
        let child = spawned.unwrap().unwrap_or_else(|error| {
            panic!("cannot start {self:?}: {error}; scripts/test.sh installs the tools")
        });
        Running { child, description: format!("{self:?}"), outputs }
    }
}
