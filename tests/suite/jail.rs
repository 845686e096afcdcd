//! A chroot with the host's own programs, for what needs /etc, /data or other users.

use crate::harness::*;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Jail<'a> {
    dir: &'a TestDir,
    /// Shell commands that change its mounts before each start.
    pub mounts: String,
}

impl<'a> Jail<'a> {
    /// Other users and setuid programs need the real root.
    pub fn new(dir: &'a TestDir) -> Option<Self> {
        let jail = Self { dir, mounts: String::new() };
        if !needs_root() {
            return None;
        }
        for (directory, mode) in [
            ("", 0o755),
            ("proc", 0o755),
            ("dev/shm", 0o1777),
            ("var/tmp", 0o1777),
            ("var/lib", 0o755),
            ("etc/dimmunix", 0o755),
        ] {
            jail.directory(directory, 0, mode);
        }
        jail.add(&LIBRARY, "lib/libdimmunix.so");
        Some(jail)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path("jail").join(name)
    }

    pub fn own(&self, name: &str, user: u32, mode: u32) {
        std::os::unix::fs::chown(self.path(name), Some(user), Some(user)).unwrap();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    pub fn directory(&self, name: &str, user: u32, mode: u32) {
        fs::create_dir_all(self.path(name)).unwrap();
        self.own(name, user, mode);
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Copies a program in, with its libraries.
    pub fn add(&self, program: &Path, name: &str) {
        self.write(name, fs::read(program).unwrap());
        self.own(name, 0, 0o755);
        let needed = self.dir.native("ldd").arg(program).run().stdout;
        let files = needed.split_whitespace().filter(|word| word.starts_with('/'));
        self.dir.native("cp").arg("--parents").args(files).arg(self.path("")).run().is_clean();
    }

    /// A command inside, as `user` and with nothing but `variables` in its environment.
    pub fn command(&self, user: u32, variables: &[&str], program: &str) -> Command {
        self.add(Path::new("/usr/bin/env"), "bin/env");
        let script = format!(
            "mount --bind jail jail && mount -t proc proc jail/proc && {} exec chroot --userspec={user}:{user} jail \"$@\"",
            self.mounts
        );
        let mut command = self.dir.native("unshare");
        command
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .args(["--mount", "sh", "-c", &script, "sh", "/bin/env", "-i"])
            .args(variables)
            .arg(program);
        command
    }

    /// Its histories, and whatever else has appeared in them.
    pub fn histories(&self) -> Vec<String> {
        let found = self
            .dir
            .native("find")
            .current_dir(self.path(""))
            .args(["-name", "*.history*", "-o", "-name", "dimmunix-*"])
            .run();
        let mut paths: Vec<_> = found
            .stdout
            .lines()
            .filter(|path| path.contains(".history"))
            .map(|path| path[2..].to_owned())
            .collect();
        assert!(!paths.is_empty() || found.stdout.is_empty(), "{}", found.stdout);
        paths.sort_unstable();
        paths
    }
}
