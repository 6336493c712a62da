//! The store that is a directory on disk.

mod replace;
pub(super) mod watch;
pub(super) mod writers;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Error, Store, Write, WriteGuard};
use crate::policy::{Files, Grant, Policy};
use replace::Replacement;
use watch::Watch;

/// Files on disk, wherever they lie.
pub(crate) struct Directory {
    /// Writers lock its directory, and a new file takes its owner and mode.
    config_file: PathBuf,
    watch: Watch,
}

impl Directory {
    pub(crate) fn of_policy(path: &Path) -> Box<Self> {
        Box::new(Self { config_file: Policy::config_file(path), watch: Watch::new() })
    }

    /// For files that are only read, such as certificates.
    pub(crate) fn read_only() -> Box<Self> {
        Box::new(Self { config_file: PathBuf::new(), watch: Watch::new() })
    }

    /// After the rename, whatever such a writer wrote would go to a file without a name.
    fn require_no_writer(&self, path: &Path) -> Result<(), Error> {
        if self.watch.is_being_written(path) { Err(Error::Unsettled(path.to_owned())) } else { Ok(()) }
    }
}

impl Store for Directory {
    fn is_load_due(&mut self, is_forced: bool) -> bool {
        self.watch.is_due(is_forced)
    }

    fn load(&mut self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error> {
        self.watch.load(read).map_err(Error::Unsettled)
    }

    fn read(&self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error> {
        self.watch.read(read).map_err(Error::Unsettled)
    }

    fn begin_write(&mut self) -> Result<WriteGuard, Error> {
        Ok(Box::new(replace::lock_directory_of(&self.config_file)?))
    }

    fn commit(&mut self, write: &Write<'_>, before: &mut dyn FnMut() -> Result<(), Error>) -> Result<(), Error> {
        let replacement = Replacement::prepare(write, &self.config_file)?;
        // Checked on both sides of `before`, so that the audit log seldom tells of a change that is then refused.
        self.require_no_writer(write.path)?;
        replacement.require_unchanged()?;
        before()?;
        self.require_no_writer(write.path)?;
        replacement.rename()?;
        // The watch would miss a new file that is deleted again before it looks.
        self.watch.schedule_load();
        if write.path == Grant::file(&self.config_file) {
            replace::reserve_room(write.path, write.text.len());
        }
        replacement.sync()
    }

    fn is_same_file(&self, one: &Path, other: &Path) -> bool {
        let inode = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        one == other || inode(one) == inode(other)
    }
}
