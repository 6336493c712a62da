//! Replaces one file so that a crash at any point leaves the old content or the new.

use std::fs::{self, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write as _};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crate::policy::{Disk, Files};
use crate::store::{Error, Revision, Write};

const MAX_WAIT_FOR_LOCK: Duration = Duration::from_secs(5);
const RESERVE_MARGIN: usize = 16 << 10;
const OWNER_WRITES: u32 = 0o200;

/// New content, on disk beside the file that it will replace. Dropping it leaves nothing behind.
pub(super) struct Replacement<'a> {
    write: &'a Write<'a>,
    /// The file behind any symbolic links, which stay as they are.
    target: PathBuf,
    draft: PathBuf,
}

/// Keeps out a second server that was given the same directory, until the handle is dropped or the process ends.
pub(super) fn lock_directory_of(config_file: &Path) -> Result<File, Error> {
    let directory = File::open(directory_of(config_file)).map_err(cannot_write(config_file))?;
    let started = Instant::now();
    // Any other error is a file system without locks, where the check before the rename has to do.
    while matches!(directory.try_lock(), Err(TryLockError::WouldBlock)) {
        if started.elapsed() > MAX_WAIT_FOR_LOCK {
            return Err(Error::Unavailable("another process has locked the policy's directory; try again".to_owned()));
        }
        thread::sleep(Duration::from_millis(5));
    }
    Ok(directory)
}

impl<'a> Replacement<'a> {
    /// A file that is new takes its owner and mode from `config_file`, whose readers must read it too.
    pub(super) fn prepare(write: &'a Write<'a>, config_file: &Path) -> Result<Self, Error> {
        let target = write.path.canonicalize().unwrap_or_else(|_| write.path.to_owned());
        // Only the holder of the lock writes, so one name will do, and a crash leaves at most one such file.
        let replacement = Self { write, target, draft: hidden_beside(write.path, "draft") };
        let attempt = || replacement.write(write.text, config_file).map_err(cannot_write(write.path));
        match attempt() {
            Err(Error::Full(_)) if write.is_revocation && release_room(write.path) => attempt()?,
            written => written?,
        }
        Ok(replacement)
    }

    pub(super) fn require_unchanged(&self) -> Result<(), Error> {
        let Write { path, based_on, .. } = self.write;
        let is_same_target = *based_on == Revision::MISSING || path.canonicalize().is_ok_and(|now| now == self.target);
        if is_same_target && Revision::of(&Disk.read(path)) == *based_on { Ok(()) } else { Err(Error::Conflict) }
    }

    /// From here on, readers see the new content.
    pub(super) fn rename(&self) -> Result<(), Error> {
        self.require_unchanged()?;
        fs::rename(&self.draft, &self.target).map_err(cannot_write(self.write.path))
    }

    /// Makes the rename outlast a loss of power.
    pub(super) fn sync(self) -> Result<(), Error> {
        let synced = File::open(directory_of(&self.target)).and_then(|directory| directory.sync_all());
        synced.map_err(|error| Error::NotSynced(error.to_string()))
    }

    fn write(&self, text: &str, config_file: &Path) -> io::Result<()> {
        let existing = fs::metadata(&self.target).ok();
        // The kernel would let root, and a rename, pass over these marks.
        let is_read_only = |metadata: &Metadata| metadata.permissions().readonly();
        if is_read_only(&fs::metadata(directory_of(&self.target))?) || existing.as_ref().is_some_and(is_read_only) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let added_mode = if existing.is_some() { 0 } else { OWNER_WRITES };
        let model = existing.map_or_else(|| fs::metadata(config_file), Ok)?;
        let _ = fs::remove_file(&self.draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&self.draft)?;
        // Only root may give a file away. Anyone may keep a group that they are in.
        let _ = fchown(&file, Some(model.uid()), Some(model.gid())).or_else(|_| fchown(&file, None, Some(model.gid())));
        file.set_permissions(Permissions::from_mode(model.mode() & 0o777 | added_mode))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
    }
}

/// Sets aside room for one more copy of a file of this length, so that a revocation fits on a full disk.
pub(super) fn reserve_room(path: &Path, length: usize) {
    let (reserve, wanted) =
        (hidden_beside(path, "reserve"), (length + RESERVE_MARGIN).next_multiple_of(RESERVE_MARGIN));
    if !fs::metadata(&reserve).is_ok_and(|file| file.len() >= wanted as u64) {
        let _ = fs::remove_file(&reserve);
        let _ = File::create_new(&reserve).and_then(|mut file| file.write_all(&vec![b' '; wanted]));
    }
}

fn release_room(path: &Path) -> bool {
    fs::remove_file(hidden_beside(path, "reserve")).is_ok()
}

fn hidden_beside(path: &Path, purpose: &str) -> PathBuf {
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    target.with_file_name(format!(".{}.iamgate-{purpose}", target.file_name().unwrap_or_default().to_string_lossy()))
}

fn directory_of(file: &Path) -> &Path {
    file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| match error.kind() {
        // A file that is mounted by itself is busy.
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::ResourceBusy => {
            Error::ReadOnly(path.to_owned())
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Error::Full(path.display().to_string())
        }
        _ => Error::Unavailable(format!("nothing was changed: cannot write {}: {error}", path.display())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_after_the_draft_was_written_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let (path, config) = (directory.path().join("app.yaml"), directory.path().join("iamgate.yaml"));
        fs::write(&config, "version: 1").unwrap();
        for edit in ["by hand", "by hand again"] {
            let based_on = Revision::of(&Disk.read(&path));
            let write = Write { path: &path, based_on, text: "by the API", is_revocation: false };
            let replacement = Replacement::prepare(&write, &config).unwrap();
            fs::write(&path, edit).unwrap();
            assert!(matches!(replacement.rename(), Err(Error::Conflict)));
            drop(replacement);
            assert_eq!(fs::read_to_string(&path).unwrap(), edit);
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
        }
    }
}
