//! Finds and runs the Android SDK's tools, and signs an APK with the debug key. A missing tool gives an error that
//! says how to install it.

use crate::cli::program;
use crate::format::location;
use crate::format::text::printable;
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Finds a tool in `PATH`, or else in the SDK, where the newest build tools win.
pub fn command(name: &str) -> Result<Command> {
    let in_sdk = || {
        let sdk = PathBuf::from(std::env::var_os("ANDROID_HOME").or(std::env::var_os("ANDROID_SDK_ROOT"))?);
        let mut folders: Vec<_> = sdk
            .join("build-tools")
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .collect();
        let version = |folder: &PathBuf| {
            folder
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .split('.')
                .map(|part| part.parse::<u32>().ok())
                .collect::<Vec<_>>()
        };
        folders.sort_by_key(version);
        folders
            .into_iter()
            .chain([sdk.join("platform-tools")])
            .map(|folder| folder.join(name))
            .rfind(|tool| tool.is_file())
    };
    let help = if name == "keytool" {
        "it comes with Java".into()
    } else {
        format!("set ANDROID_HOME, or install Debian's package {name}")
    };
    let mut command = Command::new(
        program::locate(name.as_ref())
            .or_else(in_sdk)
            .with_context(|| format!("{name} is missing; {help}"))?,
    );
    command.stdin(Stdio::null());
    Ok(command)
}

/// Returns the tool's standard output. If the tool fails, the error has the first lines that it printed.
pub fn run(command: &mut Command) -> Result<Vec<u8>> {
    let name =
        Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into_owned();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    let messages = String::from_utf8_lossy(&[&output.stderr[..], &output.stdout].concat())
        .lines()
        .take(5)
        .map(printable)
        .collect::<Vec<_>>();
    ensure!(output.status.success(), "{name} failed: {}", messages.join("\n  "));
    Ok(output.stdout)
}

/// Returns the path of Android Studio's debug key. With that key, the patched app can replace an installed debug
/// build.
pub fn debug_key_path() -> Option<PathBuf> {
    let folder = location::base_directory(|name| std::env::var_os(name), "ANDROID_USER_HOME", ".android")?;
    Some(folder.join("debug.keystore"))
}

/// Makes the key if there is none yet.
fn debug_key() -> Result<PathBuf> {
    let key =
        debug_key_path().context("there is no home directory for the debug key; set ANDROID_USER_HOME")?;
    if !key.exists() {
        std::fs::create_dir_all(key.with_file_name(""))
            .context("cannot make a folder for the debug key; set ANDROID_USER_HOME")?;
        let options = "-genkeypair -storepass android -keypass android -alias androiddebugkey -keyalg RSA -keysize 2048 -validity 10950";
        run(command("keytool")?
            .args(options.split(' '))
            .args(["-dname", "CN=Android Debug,O=Android,C=US", "-keystore"])
            .arg(&key))?;
    }
    Ok(key)
}

/// Aligns uncompressed libraries to 16 KB pages, and signs. An older zipalign has no `-P` for that, so with
/// `has_stored_libraries` it aligns every uncompressed entry to 16 KB.
pub fn align_and_sign(unsigned: &Path, output: &Path, has_stored_libraries: bool) -> Result<()> {
    let align = |options: &[&str]| run(command("zipalign")?.arg("-f").args(options).args([unsigned, output]));
    align(&["-P", "16", "4"]).or_else(|_| align(&[if has_stored_libraries { "16384" } else { "4" }]))?;
    let options =
        "sign --ks-pass pass:android --ks-key-alias androiddebugkey --v4-signing-enabled false --ks";
    run(command("apksigner")?.args(options.split(' ')).arg(debug_key()?).arg(output)).map(drop)
}
