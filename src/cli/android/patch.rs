//! `dimmunix android patch`: copies an APK, adds wrap.sh and the library for each of its ABIs, and signs the copy.
//!
//! The input is never changed, and the output appears only after it has been signed.

use super::manifest::{DEBUGGABLE, EXTRACT_NATIVE_LIBS, Manifest};
use super::tools;
use crate::cli::embedded::LIBRARY;
use crate::cli::inputs::Inputs;
use crate::cli::message::say;
use crate::cli::output::{Content, Output};
use crate::format::text::{printable, printable_path};
use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueHint};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

#[derive(Args)]
pub struct PatchOptions {
    /// The app. It is not changed
    #[arg(value_name = "APK", value_hint = ValueHint::FilePath)]
    pub input: PathBuf,
    /// The APK to write
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Make the app debuggable, and make it extract its native libraries
    #[arg(long)]
    pub fix_manifest: bool,
    /// The directory with ABI/libdimmunix.so [default: android/out]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub libraries: Option<PathBuf>,
}

const WRAP: &str = include_str!("../../../android/wrap.sh");
const MANIFEST: &str = "AndroidManifest.xml";
const MAX_ENTRY_SIZE: u64 = 64 << 20;
const ABIS: [&str; 3] = ["arm64-v8a", "x86_64", "armeabi-v7a"];

type Entries = BTreeMap<String, Vec<u8>>;

fn entry(apk: &mut ZipArchive<File>, name: &str) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    apk.by_name(name)?.take(MAX_ENTRY_SIZE + 1).read_to_end(&mut content)?;
    ensure!(content.len() as u64 <= MAX_ENTRY_SIZE, "it is larger than the limit of 64 MiB");
    Ok(content)
}

/// Returns the new manifest if wrap.sh needs a change to it. Without `may_fix`, such a change is an error.
fn fixed_manifest(apk: &mut ZipArchive<File>, may_fix: bool) -> Result<Option<Vec<u8>>> {
    const DAMAGED: &str = "its manifest is damaged, or is not a compiled one with an application";
    let mut manifest = Manifest::parse(&entry(apk, MANIFEST).context("cannot read its AndroidManifest.xml")?)
        .context(DAMAGED)?;
    let mut changes = Vec::new();
    for attribute in [DEBUGGABLE, EXTRACT_NATIVE_LIBS] {
        if !manifest.is_on(&attribute).context(DAMAGED)? {
            changes.push(format!("android:{}=\"true\"", attribute.name));
            may_fix.then(|| manifest.turn_on(&attribute).context(DAMAGED)).transpose()?;
        }
    }
    ensure!(
        changes.is_empty() || may_fix,
        "wrap.sh needs {} on the manifest's <application>; set that, or give --fix-manifest",
        changes.join(" and ")
    );
    Ok((!changes.is_empty()).then(|| manifest.to_bytes()))
}

/// Returns the directory from `--libraries`, or else the `android/out` of a checkout.
fn libraries(options: &PatchOptions) -> PathBuf {
    let beside =
        std::env::current_exe().ok().and_then(|command| Some(command.ancestors().nth(3)?.to_owned()));
    let checkouts = [Some(PathBuf::new()), beside, Some(env!("CARGO_MANIFEST_DIR").into())];
    let found =
        checkouts.into_iter().flatten().map(|checkout| checkout.join("android/out")).find(|out| out.is_dir());
    options.libraries.clone().or(found).unwrap_or("android/out".into())
}

/// Returns the entries to add, and their ABIs. Only ABIs that the app already has get entries, because a new one
/// could change which ABI a device installs.
fn additions(apk: &mut ZipArchive<File>, libraries: &Path) -> Result<(Entries, Vec<String>)> {
    let abi = |name: &str| {
        name.strip_prefix("lib/")?
            .split_once('/')
            .filter(|(_, file)| file.ends_with(".so"))
            .map(|(abi, _)| abi.to_owned())
    };
    let (known, others): (Vec<_>, Vec<_>) =
        BTreeSet::from_iter(apk.file_names().filter_map(|name| abi(&name.ok()?)))
            .into_iter()
            .partition(|abi| ABIS.contains(&abi.as_str()));
    ensure!(
        !known.is_empty(),
        "it has no native library for {}, so there is nothing to protect",
        ABIS.join(", ")
    );
    others.iter().for_each(|abi| {
        say(format_args!(
            "warning: there is no Dimmunix for {}, so the app runs unprotected there",
            printable(abi)
        ))
    });
    let mut added = BTreeMap::new();
    for abi in &known {
        let (library, script) = (libraries.join(abi).join(LIBRARY.name), format!("lib/{abi}/wrap.sh"));
        if entry(apk, &script).is_ok_and(|old| !String::from_utf8_lossy(&old).contains(LIBRARY.name)) {
            bail!("it has a {script} of its own; merge android/wrap.sh into that, or remove it");
        }
        let content = fs::read(&library).with_context(|| {
            format!("cannot read {}; run android/build.sh, or give --libraries", printable_path(&library))
        })?;
        added.extend([(format!("lib/{abi}/{}", LIBRARY.name), content), (script, WRAP.into())]);
    }
    Ok((added, known))
}

fn is_signature(name: &str) -> bool {
    let file = name.strip_prefix("META-INF/").filter(|file| !file.contains('/'));
    file.is_some_and(|file| {
        ["MANIFEST.MF", ".SF", ".RSA", ".DSA", ".EC"].iter().any(|end| file.ends_with(end))
    })
}

/// Writes the unsigned APK. Returns whether it has an uncompressed library, which needs page alignment.
fn write(apk: &mut ZipArchive<File>, added: &Entries, to: &Path) -> Result<bool> {
    let (mut writer, mut has_stored_libraries) = (ZipWriter::new(File::create(to)?), false);
    for index in 0..apk.len() {
        let entry = apk.by_index_raw(index)?;
        let name = entry.name()?.into_owned();
        if !added.contains_key(&name) && !is_signature(&name) {
            has_stored_libraries |= name.ends_with(".so") && entry.compression() == CompressionMethod::Stored;
            writer.raw_copy_file(entry)?;
        }
    }
    for (name, content) in added {
        writer.start_file(
            name,
            SimpleFileOptions::default()
                .compression_method(CompressionMethod::Deflated)
                .unix_permissions(0o755),
        )?;
        writer.write_all(content)?;
    }
    writer.finish()?;
    Ok(has_stored_libraries)
}

/// Returns the summary to print.
pub fn patch(options: &PatchOptions) -> Result<String> {
    let (input, output) = (printable_path(&options.input), printable_path(&options.output));
    let file = File::open(&options.input).with_context(|| format!("cannot read {input}"))?;
    let inputs =
        Inputs::default().with("the app", [&options.input]).with("the debug key", tools::debug_key_path());
    let destination = Output::new(&options.output, Content::Apk, &inputs)?;
    let mut apk = ZipArchive::new(file).with_context(|| format!("{input} is not an APK"))?;
    let context = || format!("cannot patch {input}");
    let manifest = fixed_manifest(&mut apk, options.fix_manifest).with_context(context)?;
    let (mut added, abis) = additions(&mut apk, &libraries(options)).with_context(context)?;
    added.extend(manifest.map(|manifest| (MANIFEST.into(), manifest)));

    let beside =
        (!destination.is_stream).then(|| tempfile::tempdir_in(destination.path.with_file_name("")).ok());
    let work =
        beside.flatten().map_or_else(tempfile::tempdir, Ok).with_context(|| destination.error_context())?;
    let (unsigned, signed) = (work.path().join("unsigned.apk"), work.path().join("signed.apk"));
    let has_stored_libraries = write(&mut apk, &added, &unsigned).with_context(context)?;
    tools::align_and_sign(&unsigned, &signed, has_stored_libraries)?;
    destination.write(|out| Ok(std::io::copy(&mut File::open(&signed)?, out).map(drop)?))?;
    Ok(format!("wrote {output} for {}, signed with the debug key\n", abis.join(", ")))
}
