//! A policy directory held in memory until it is known to load, and then written whole or not at all.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::engine::Snapshot;
use crate::policy::{CONFIG_FILE, Diagnostic, Files, Grant, Report, printable};

const MAX_REPORTED_ERRORS: usize = 20;

pub(super) struct Draft {
    directory: PathBuf,
    /// Each file's content, by its path within the directory.
    files: BTreeMap<PathBuf, Vec<u8>>,
    /// Where in the export a file's content came from.
    origins: BTreeMap<PathBuf, String>,
}

/// A file that is already in memory, with no other beside it.
pub(super) struct OneFile<'a>(pub &'a Path, pub &'a [u8]);

/// The files and directories made so far. Dropping it without `commit` removes them.
#[derive(Default)]
struct Rollback {
    files: Vec<PathBuf>,
    directories: Vec<PathBuf>,
    /// A file that was appended to, with its former length.
    extended: Option<(File, u64)>,
}

impl Draft {
    pub(super) fn new(directory: &Path) -> Self {
        Self { directory: directory.to_owned(), files: BTreeMap::new(), origins: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, name: &str, content: impl Into<Vec<u8>>) {
        self.files.insert(name.into(), content.into());
    }

    pub(super) fn add_from(&mut self, origin: String, name: &str, content: impl Into<Vec<u8>>) {
        self.origins.insert(name.into(), origin);
        self.add(name, content);
    }

    pub(super) fn load(&mut self) -> Result<Snapshot, String> {
        crate::load::load(Path::new(CONFIG_FILE), self).map_err(|report| {
            let errors = report.diagnostics.iter().filter(|diagnostic| diagnostic.is_error());
            let errors: Vec<_> =
                errors.take(MAX_REPORTED_ERRORS).map(|error| self.describe_error(error, &report)).collect();
            format!("the export does not make a valid policy, so nothing was written\n{}", errors.join("\n"))
        })
    }

    /// Writes the directory, with a secret file that only its owner may read and that git ignores.
    pub(super) fn write(self, secret_name: &str, secret: &str) -> Result<(), String> {
        let mut rollback = Rollback::default();
        let attempt = |name: &Path, action: &mut dyn FnMut(&Path) -> io::Result<()>| {
            let path = self.directory.join(name);
            action(&path).map_err(|error| match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    format!("{} already exists, and init overwrites nothing", path.display())
                }
                _ => format!("cannot write {}: {error}", path.display()),
            })
        };
        for name in [CONFIG_FILE, secret_name] {
            attempt(name.as_ref(), &mut |path| {
                path.symlink_metadata().map_or(Ok(()), |_| Err(io::ErrorKind::AlreadyExists.into()))
            })?;
        }
        let grants = Grant::file(Path::new(CONFIG_FILE)).display().to_string();
        attempt(".gitignore".as_ref(), &mut |path| rollback.add_lines(path, &[secret_name, &grants]))?;
        attempt(secret_name.as_ref(), &mut |path| rollback.create(path, secret.as_bytes(), 0o600))?;
        for (name, content) in &self.files {
            attempt(name, &mut |path| {
                // The export may be that very file.
                let is_there = path.is_file() && fs::read(path)? == *content;
                if is_there { Ok(()) } else { rollback.create(path, content, 0o666) }
            })?;
        }
        rollback.commit();
        Ok(())
    }

    /// Formats an error with its location in the export, since the draft's files will not exist.
    fn describe_error(&self, error: &Diagnostic, report: &Report) -> String {
        let origin = report.sources.get(error.span.file).and_then(|source| self.origins.get(&source.path));
        let location = origin.map(|origin| format!("{origin}: ")).unwrap_or_default();
        let hint = error.hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default();
        printable(&format!("{location}{}{hint}", error.message))
    }
}

impl Files for Draft {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        self.files.get(path).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl Files for OneFile<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        if path == self.0 { Ok(self.1.to_vec()) } else { Err(io::ErrorKind::NotFound.into()) }
    }
}

impl Rollback {
    fn create(&mut self, path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
        let missing = path.ancestors().skip(1).take_while(|above| !above.as_os_str().is_empty() && !above.is_dir());
        for directory in missing.collect::<Vec<_>>().into_iter().rev() {
            if !directory.is_dir() {
                fs::create_dir(directory)
                    .map_err(|error| io::Error::other(format!("{}: {error}", directory.display())))?;
                self.directories.push(directory.to_owned());
            }
        }
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
        let mut file = options.write(true).create_new(true).open(path)?;
        self.files.push(path.to_owned());
        file.write_all(content)
    }

    fn add_lines(&mut self, path: &Path, lines: &[&str]) -> io::Result<()> {
        // Git does not follow a link here, so one is refused as being in the way.
        if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_file()) {
            return self.create(path, (lines.join("\n") + "\n").as_bytes(), 0o666);
        }
        let before = fs::read(path)?;
        let text = String::from_utf8_lossy(&before);
        let missing: Vec<_> =
            lines.iter().copied().filter(|line| !text.lines().any(|listed| listed == *line)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let (file, _) = self.extended.insert((OpenOptions::new().append(true).open(path)?, before.len() as u64));
        writeln!(file, "{}{}", if text.is_empty() || text.ends_with('\n') { "" } else { "\n" }, missing.join("\n"))
    }

    fn commit(mut self) {
        (self.files, self.directories, self.extended) = Default::default();
    }
}

impl Drop for Rollback {
    fn drop(&mut self) {
        // The error that led here is the one to report.
        self.files.iter().for_each(|file| drop(fs::remove_file(file)));
        self.directories.iter().rev().for_each(|directory| drop(fs::remove_dir(directory)));
        self.extended.iter().for_each(|(file, length)| drop(file.set_len(*length)));
    }
}
