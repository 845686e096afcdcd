//! The library in /etc/ld.so.preload, of a chroot.

use crate::harness::*;
use crate::jail::Jail;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;
use std::time::Duration;

const EXIT: &str = "DIMMUNIX_ON_DEADLOCK=exit\n";
const SETTINGS: &str = "etc/dimmunix/dimmunix.conf";

/// It has /bin/bank and /bin/bar, which both deadlock.
fn system(dir: &TestDir) -> Option<Jail<'_>> {
    let jail = Jail::new(dir)?;
    for (source, name) in [("hangs/three_sites.c", "bin/bank"), ("hangs/status_bar.c", "bin/bar")] {
        let program = dir.build(source);
        dir.hangs_natively(&program, &[]);
        jail.add(&program, name);
    }
    jail.write("etc/ld.so.preload", "/lib/libdimmunix.so\n");
    jail.write(SETTINGS, EXIT);
    Some(jail)
}

#[track_caller]
fn becomes_immune(command: &mut Command) {
    deadlock(command);
    command.run().survived();
}

#[track_caller]
fn only_history_is_in(jail: &Jail, directory: &str) -> String {
    let [history] = jail.histories().try_into().expect("one history");
    assert!(history.starts_with(directory), "{history}");
    history
}

#[test]
fn every_program_and_user_has_a_history_and_only_after_a_deadlock() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    jail.add(&dir.build("working/out_of_order.c"), "bin/fine");
    jail.command(0, &[], "/bin/fine").run().survived();
    assert!(jail.histories().is_empty());
    jail.directory("home/own", 1001, 0o700);
    for (user, variables, program) in [
        (0, &[][..], "/bin/bank"),
        (0, &[], "/bin/bar"),
        (1000, &[], "/bin/bank"),
        (1001, &["HOME=/home/own"], "/bin/bank"),
    ] {
        becomes_immune(&mut jail.command(user, variables, program));
    }
    let expected = [
        "home/own/.local/state/dimmunix/bank-",
        "var/lib/dimmunix-0/bank-",
        "var/lib/dimmunix-0/bar-",
        "var/tmp/dimmunix-1000/bank-",
    ];
    let histories = jail.histories();
    assert!(
        histories.len() == 4 && histories.iter().zip(expected).all(|(path, start)| path.starts_with(start)),
        "{histories:?}"
    );
}

#[test]
fn a_read_only_root() {
    let dir = TestDir::new();
    let Some(mut jail) = system(&dir) else { return };
    deadlock(&mut jail.command(0, &["HOME=/root"], "/bin/bar"));
    jail.mounts = "mount --bind jail/dev/shm jail/dev/shm && mount -o remount,bind,ro jail &&".into();
    jail.command(0, &["HOME=/root"], "/bin/bar").run().survived();
    becomes_immune(&mut jail.command(0, &["HOME=/root"], "/bin/bank"));
    assert!(jail.histories()[0].starts_with("dev/shm/dimmunix-0/bank-"));
}

#[test]
fn setuid_and_setgid_programs_ignore_their_caller() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    jail.directory("home/caller", 1000, 0o755);
    let variables = [
        "HOME=/home/caller",
        "XDG_STATE_HOME=/home/caller",
        "DIMMUNIX_HISTORY=/home/caller/own.history",
        "DIMMUNIX_LOG=/home/caller/log",
        "DIMMUNIX_ON_DEADLOCK=abort",
        "DIMMUNIX_EXCLUDE=*",
    ];
    jail.own("bin/bar", 0, 0o2755);
    (0..2).for_each(|_| assert_eq!(deadlock(&mut jail.command(1000, &variables, "/bin/bar")).stderr, ""));
    jail.own("bin/bank", 0, 0o4755);
    becomes_immune(&mut jail.command(1000, &variables, "/bin/bank"));
    only_history_is_in(&jail, "var/lib/dimmunix-0/bank-");
    assert_eq!(fs::read_dir(jail.path("home/caller")).unwrap().count(), 0);
}

#[test]
fn another_users_files_and_links_are_not_used() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    deadlock(&mut jail.command(1001, &[], "/bin/bank"));
    fs::rename(jail.path("var/tmp/dimmunix-1001"), jail.path("var/tmp/dimmunix-1000")).unwrap();
    jail.own("var/tmp/dimmunix-1000", 1001, 0o777);
    let planted = only_history_is_in(&jail, "var/tmp/dimmunix-1000");
    jail.own(&planted, 1001, 0o666);
    becomes_immune(&mut jail.command(1000, &[], "/bin/bank"));
    assert!(jail.histories()[0].starts_with("dev/shm/dimmunix-1000/"));

    jail.directory("secret", 0, 0o700);
    jail.directory("home/other", 1001, 0o755);
    for link in ["home/other/.local", "home/other/link"] {
        symlink("/secret", jail.path(link)).unwrap();
        std::os::unix::fs::lchown(jail.path(link), Some(1001), None).unwrap();
    }
    becomes_immune(&mut jail.command(0, &["HOME=/home/other"], "/bin/bank"));
    let named = ["DIMMUNIX_HISTORY=/home/other/link/new/history", "DIMMUNIX_LOG=/home/other/link/log"];
    deadlock(&mut jail.command(0, &named, "/bin/bank"))
        .says(&["another user (uid 1001)", "another user's link"]);
    assert_eq!(fs::read_dir(jail.path("secret")).unwrap().count(), 0);
}

#[test]
fn a_daemon_that_drops_its_privileges() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    let drop = dir.write("drop.c", "#include <unistd.h>\n__attribute__((constructor)) static void drop(void) { if (setuid(1000)) _exit(1); }");
    jail.add(&dir.build_with("hangs/status_bar.c", &[drop.to_str().unwrap()]), "bin/daemon");
    becomes_immune(&mut jail.command(0, &[], "/bin/daemon"));
    assert_eq!(
        jail.path(&only_history_is_in(&jail, "var/tmp/dimmunix-1000/")).metadata().unwrap().uid(),
        1000
    );
}

#[test]
fn lists_choose_the_programs() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    for lists in [
        "DIMMUNIX_EXCLUDE = other, b?nk",
        "DIMMUNIX_INCLUDE=/bin/*r",
        "DIMMUNIX_INCLUDE=\"b*\"\r\nDIMMUNIX_EXCLUDE=/*/bank",
    ] {
        jail.write(SETTINGS, format!("\u{feff}# Settings\n{EXIT}{lists}\nDIMMUNIX_HISTORY=/dev/null\n"));
        deadlock(&mut jail.command(0, &[], "/bin/bar"));
        let mut left_out = jail.command(0, &[], "/bin/bank").start();
        assert!(!left_out.ends_within(Duration::from_secs(1)) && left_out.stderr().is_empty());
    }
    jail.write(SETTINGS, "DIMMUNIX_ON_DEADLOCK exit");
    jail.command(0, &[], "/bin/env").run().exits(0).says(&["dimmunix.conf:1 is not like"]);
    jail.own(SETTINGS, 1000, 0o644);
    jail.command(0, &[], "/bin/env").run().exits(0).says(&["only root can change"]);
}

#[test]
fn a_vendor_ships_the_signatures_of_many_machines() {
    let dir = TestDir::new();
    let Some(jail) = system(&dir) else { return };
    for (user, program) in [(1000, "/bin/bank"), (1001, "/bin/bank"), (1001, "/bin/bar")] {
        deadlock(&mut jail.command(user, &[], program));
    }
    let machines: Vec<_> =
        jail.histories().iter().map(|path| jail.path(path).to_str().unwrap().to_owned()).collect();
    dir.manage(&[&["merge"], &machines.iter().map(String::as_str).collect::<Vec<_>>()[..]].concat())
        .says(&["added 2 of 3"]);
    machines.iter().for_each(|path| fs::remove_file(path).unwrap());
    jail.write("usr/share/dimmunix/fleet.history", dir.history_text());
    jail.own("bin/bar", 0, 0o2755);
    ["/bin/bank", "/bin/bar"]
        .iter()
        .for_each(|program| _ = jail.command(1002, &[], program).run().survived());
    assert_eq!(
        fs::read_to_string(jail.path(&only_history_is_in(&jail, "usr/share"))).unwrap(),
        dir.history_text()
    );

    // A local copy that is disabled wins.
    jail.write("own.history", dir.history_text().replace("status enabled", "status disabled"));
    deadlock(&mut jail.command(0, &["DIMMUNIX_HISTORY=/own.history"], "/bin/bank")).says(&["is disabled"]);
}

/// No systemd runs here. It checks the unit, and this test then does what the unit asks of it.
#[test]
fn the_drop_in_of_the_manual() {
    let dir = TestDir::new();
    let manual = include_str!("../../docs/system.md");
    let drop_in = manual.split("```ini\n").nth(1).unwrap().split("```").next().unwrap();
    let program = dir.build("hangs/status_bar.c");
    dir.hangs_natively(&program, &[]);
    fs::create_dir(dir.path("bar.service.d")).unwrap();
    dir.write("bar.service.d/dimmunix.conf", drop_in);
    let unit = dir.write(
        "bar.service",
        &format!("[Unit]\nDefaultDependencies=no\n[Service]\nExecStart={}\n", program.display()),
    );
    let dump = dir.native("systemd-analyze").env("SYSTEMD_LOG_LEVEL", "debug").arg("verify").arg(unit).run();
    dump.exits(0).says(&["DropIn Path", "DIMMUNIX_ON_DEADLOCK=exit", "StateDirectory: dimmunix-bar"]);
    assert!(!dump.stderr.contains("dimmunix.conf:"), "{}", dump.stderr);

    let mut service = dir.native(&program);
    for (name, value) in drop_in.lines().filter_map(|line| line.strip_prefix("Environment=")?.split_once('='))
    {
        let value = value.replace("%S", dir.path("state").to_str().unwrap()).replace("%N", "bar");
        service.env(name, value.replace("/usr/local/lib/libdimmunix.so", LIBRARY.to_str().unwrap()));
    }
    assert!(drop_in.contains(&format!("RestartForceExitStatus={}\n", deadlock(&mut service).status)));
    service.run().survived();
}
