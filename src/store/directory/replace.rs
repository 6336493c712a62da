//! Replaces one file so that a crash at any point leaves the old content or the new.

use std::fs::{self, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use tonic::{Code, Status};

use crate::policy::{Disk, Files, decode};

const MAX_WAIT_FOR_LOCK: Duration = Duration::from_secs(5);
const RESERVE_MARGIN: usize = 16 << 10;
const OWNER_WRITES: u32 = 0o200;

/// Keeps out a second server that was given the same directory. It ends with the process.
pub(super) struct DirectoryLock {
    _directory: File,
}

/// New content, on disk beside the file that it will replace. Dropping it leaves nothing behind.
pub(super) struct Replacement<'a> {
    /// As the policy names it.
    path: &'a Path,
    /// Behind any symbolic links, which stay as they are.
    target: PathBuf,
    draft: PathBuf,
    /// The text that the new content was made from. `None` if there was no file.
    based_on: Option<&'a str>,
}

impl DirectoryLock {
    pub(super) fn beside(config_file: &Path) -> Result<Self, Status> {
        let directory = File::open(directory_of(config_file)).map_err(cannot_write(config_file))?;
        let started = Instant::now();
        // Any other error is a file system without locks, where the check before the rename has to do.
        while matches!(directory.try_lock(), Err(TryLockError::WouldBlock)) {
            if started.elapsed() > MAX_WAIT_FOR_LOCK {
                return Err(Status::unavailable("another process has locked the policy's directory; try again"));
            }
            thread::sleep(Duration::from_millis(5));
        }
        Ok(Self { _directory: directory })
    }
}

impl<'a> Replacement<'a> {
    /// A file that is new takes its owner and mode from `config_file`, whose readers must read it too.
    pub(super) fn prepare(
        path: &'a Path,
        based_on: Option<&'a str>,
        text: &str,
        config_file: &Path,
    ) -> Result<Self, Status> {
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        // Only the holder of the lock writes, so one name will do, and a crash leaves at most one such file.
        let draft = target.with_file_name(format!(".{name}.iamgate-draft"));
        let replacement = Self { path, target, draft, based_on };
        replacement.write(text, config_file).map_err(cannot_write(path))?;
        Ok(replacement)
    }

    /// Like [`Self::prepare`], but on a full disk it uses the room that [`reserve_room`] set aside.
    pub(super) fn prepare_from_reserve(
        path: &'a Path,
        based_on: Option<&'a str>,
        text: &str,
        config_file: &Path,
    ) -> Result<Self, Status> {
        Self::prepare(path, based_on, text, config_file).or_else(|status| {
            if status.code() != Code::ResourceExhausted || fs::remove_file(reserve_file(path)).is_err() {
                return Err(status);
            }
            Self::prepare(path, based_on, text, config_file)
        })
    }

    pub(super) fn check_unchanged(&self) -> Result<(), Status> {
        let is_unchanged = match (Disk.read(self.path), self.based_on) {
            (Ok(bytes), Some(text)) => {
                decode(&bytes).is_ok_and(|now| now == text)
                    && self.path.canonicalize().is_ok_and(|now| now == self.target)
            }
            (Err(error), None) => error.kind() == ErrorKind::NotFound,
            _ => false,
        };
        if is_unchanged { Ok(()) } else { Err(edited_meanwhile()) }
    }

    /// From here on, readers see the new content.
    pub(super) fn rename(&self) -> Result<(), Status> {
        self.check_unchanged()?;
        fs::rename(&self.draft, &self.target).map_err(cannot_write(self.path))
    }

    /// Makes the rename outlast a loss of power.
    pub(super) fn sync(self) -> Result<(), Status> {
        File::open(directory_of(&self.target)).and_then(|directory| directory.sync_all()).map_err(|error| {
            Status::internal(format!("the change was made, but may not outlast a loss of power: {error}"))
        })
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
    let (reserve, wanted) = (reserve_file(path), (length + RESERVE_MARGIN).next_multiple_of(RESERVE_MARGIN));
    if !fs::metadata(&reserve).is_ok_and(|file| file.len() >= wanted as u64) {
        let _ = fs::remove_file(&reserve);
        let _ = File::create_new(&reserve).and_then(|mut file| file.write_all(&vec![b' '; wanted]));
    }
}

fn reserve_file(path: &Path) -> PathBuf {
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    target.with_file_name(format!(".{}.iamgate-reserve", target.file_name().unwrap_or_default().to_string_lossy()))
}

pub(super) fn edited_meanwhile() -> Status {
    Status::aborted("the policy's files were edited during this call, so nothing was written; read again and retry")
}

fn directory_of(file: &Path) -> &Path {
    file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Status {
    move |error| match error.kind() {
        // A file that is mounted by itself is busy.
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::ResourceBusy => {
            Status::failed_precondition(format!(
                "{} or its directory is read-only here; call the instance that writes, \
                 or change the policy at its source, such as git",
                path.display()
            ))
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Status::resource_exhausted(format!("nothing was changed: there is no room for {}", path.display()))
        }
        _ => Status::unavailable(format!("nothing was changed: cannot write {}: {error}", path.display())),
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
        for based_on in [None, Some("by hand")] {
            let replacement = Replacement::prepare(&path, based_on, "by the API", &config).unwrap();
            let edit = if based_on.is_none() { "by hand" } else { "by hand again" };
            fs::write(&path, edit).unwrap();
            assert_eq!(replacement.rename().unwrap_err().code(), Code::Aborted);
            drop(replacement);
            assert_eq!(fs::read_to_string(&path).unwrap(), edit);
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
        }
    }
}
