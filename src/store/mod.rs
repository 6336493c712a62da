//! Where a policy's files are kept, and the values that are rebuilt from them when they change.

mod directory;
mod editor;
mod inputs;
mod kubernetes;
mod reloadable;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use directory::Directory;
pub(crate) use editor::Editor;
pub(crate) use inputs::Revision;
pub(crate) use reloadable::{LoadStatus, Reload, Reloadable, Subject, start_reloading};

use crate::policy::{Disk, Files, MAX_FILE_BYTES, Report, is_in_kubernetes};
use kubernetes::Kubernetes;

/// Named files that can be read, watched, and replaced if they are unchanged. Every method may block.
pub(crate) trait Store: Send {
    /// Whether a load is due: a file that the last [`Self::load`] read has changed, or `is_forced`.
    fn is_load_due(&mut self, is_forced: bool) -> bool;

    /// Runs `read` on one consistent state of the files, and from now on watches those that it read.
    fn load(&mut self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error>;

    /// Like [`Self::load`], but leaves the watch as it is.
    fn read(&self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error>;

    /// Prepares for a write: later reads see every write that finished before this call.
    fn begin_write(&mut self) -> Result<WriteGuard, Error>;

    /// Replaces one file, if it still has the revision that the write is based on.
    /// `before` runs once the write is likely to succeed, and its error stops it.
    fn commit(&mut self, write: &Write<'_>, before: &mut dyn FnMut() -> Result<(), Error>) -> Result<(), Error>;

    /// Whether replacing one of these files would change the other.
    fn is_same_file(&self, one: &Path, other: &Path) -> bool {
        one == other
    }

    fn max_file_bytes(&self) -> usize {
        MAX_FILE_BYTES as usize
    }

    /// Whether other replicas write to it too, so that a caller may know of a write that has not arrived here.
    fn has_other_writers(&self) -> bool {
        false
    }

    /// Fetches other replicas' writes, if that can be done now.
    fn catch_up(&mut self) {}
}

/// The store of a policy, by its path.
pub(crate) fn open(path: &Path) -> Result<Box<dyn Store>, Error> {
    Ok(if is_in_kubernetes(path) { Box::new(Kubernetes::open(path)?) } else { Directory::of_policy(path) })
}

/// Runs `read` on the files of a policy as they are now, without watching them.
pub(crate) fn read_once<T>(path: &Path, mut read: impl FnMut(&mut dyn Files) -> T) -> Result<T, Error> {
    if !is_in_kubernetes(path) {
        return Ok(read(&mut Disk));
    }
    let mut value = None;
    Kubernetes::open(path)?.load(&mut |files| value = Some(read(files)))?;
    value.ok_or(Error::Conflict)
}

/// Keeps other writers out until it is dropped, in a store that has locks.
pub(crate) type WriteGuard = Box<dyn Send>;

/// New text for one file.
pub(crate) struct Write<'a> {
    pub path: &'a Path,
    pub based_on: Revision,
    pub text: &'a str,
    /// The write only takes access away, so it may use room that the store keeps in reserve.
    pub is_revocation: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The policy has errors.
    #[error("{0}")]
    Invalid(Arc<Report>),
    /// Another file is wrong, or the policy does not suit the server's flags.
    #[error("{0}")]
    Refused(String),
    #[error("{} is being written: a process holds it open, or it changed while it was read", .0.display())]
    Unsettled(PathBuf),
    #[error("the policy's files were edited during this call, so nothing was written; read again and retry")]
    Conflict,
    /// Nothing was written, and the whole operation may be tried again.
    #[error("another writer came first, so nothing was written; read again and retry")]
    Outdated,
    #[error("nothing was changed: {0}")]
    Forbidden(String),
    #[error("{} or its directory is read-only here; call the instance that writes, \
             or change the policy at its source, such as git", .0.display())]
    ReadOnly(PathBuf),
    #[error("nothing was changed: there is no room for {0}")]
    Full(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("nothing was changed, because the audit log cannot be written: {0}")]
    Unaudited(String),
    #[error("the change was made, but may not outlast a loss of power: {0}")]
    NotSynced(String),
}

impl From<Report> for Error {
    fn from(report: Report) -> Self {
        Self::Invalid(Arc::new(report))
    }
}

/// Reads and parses a file that a flag names, with errors that name both.
pub(crate) fn read_file<T>(
    files: &mut dyn Files,
    flag: &str,
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, String>,
) -> Result<T, Error> {
    let parsed = files.read(path).map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes));
    parsed.map_err(|problem| Error::Refused(format!("{flag} {}: {problem}", path.display())))
}
