//! Learns which files a load reads, notices when they change, and refuses a reading that may be torn.
//!
//! Changes are found by comparing stamps, which follow symbolic links. That covers writes in place, renames and
//! Kubernetes' swap of `..data` alike, and works on file systems that send no events.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, io, thread};

use super::writers::Writers;
use crate::policy::{Disk, Files};

/// How long files must rest before they are read, where we can see their writers and where we cannot.
const QUIET: Duration = Duration::from_millis(100);
const QUIET_WHEN_BLIND: Duration = Duration::from_secs(1);
/// Files that never rest are read anyway after this long, between two writers.
const PATIENCE: Duration = Duration::from_millis(700);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// File times advance in steps of up to this, so a second write within one may leave the stamp as it is.
const CLOCK_STEP: Duration = Duration::from_millis(12);
const RETRY_AFTER_IO_ERROR: Duration = Duration::from_secs(5);

/// `None` for a file that is missing.
type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

pub(super) struct Watch {
    /// The files of the last load that was not torn, whether it succeeded or not.
    loaded: Stamps,
    change: Option<Change>,
    /// A load is owed at this time, whatever the stamps say.
    owed: Option<Instant>,
    next_look: Instant,
    writers: Writers,
}

struct Change {
    stamps: Stamps,
    first_seen: Instant,
    last_seen: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Stamp {
    inode: (u64, u64),
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

struct SettledFiles<'a>(&'a Watch);

struct Recorder<'a> {
    overlay: &'a [(&'a Path, &'a [u8])],
    held: Vec<&'a Path>,
    read: Stamps,
    torn: Option<PathBuf>,
    has_io_error: bool,
}

impl Watch {
    pub(super) fn new() -> Self {
        Self { loaded: Stamps::new(), change: None, owed: None, next_look: Instant::now(), writers: Writers::new() }
    }

    pub(super) fn is_due(&mut self, is_forced: bool) -> bool {
        let now = Instant::now();
        if is_forced {
            (self.owed, self.next_look) = (Some(now), now);
        }
        if now < self.next_look {
            return false;
        }
        let stamps = self.stamps_now();
        // Thousands of files are looked at less often.
        self.next_look = now + (20 * now.elapsed()).min(MAX_POLL_INTERVAL);
        let is_owed = self.owed.is_some_and(|owed| owed <= now);
        if stamps == self.loaded {
            self.change = None;
            return is_owed;
        }
        let change =
            self.change.get_or_insert_with(|| Change { stamps: Stamps::new(), first_seen: now, last_seen: now });
        if change.stamps != stamps {
            (change.stamps, change.last_seen) = (stamps, now);
        }
        match self.writers.are_visible() {
            true => is_owed || now - change.last_seen >= QUIET || now - change.first_seen >= PATIENCE,
            false => now - change.last_seen >= QUIET_WHEN_BLIND,
        }
    }

    /// Runs `build`, and from now on watches what it read. The error names a file that is being written.
    pub(super) fn load<T>(&mut self, build: impl FnOnce(&mut dyn Files) -> T) -> Result<T, PathBuf> {
        let started = Instant::now();
        let (built, read, has_io_error) = self.record(&[], build).inspect_err(|_| {
            self.owed = Some(started);
            self.next_look = Instant::now() + (2 * started.elapsed()).clamp(QUIET, MAX_POLL_INTERVAL);
        })?;
        self.writers.follow(read.keys().map(PathBuf::as_path));
        // Running out of descriptors, say, passes without any file changing.
        self.owed = has_io_error.then(|| started + RETRY_AFTER_IO_ERROR);
        (self.loaded, self.change) = (read, None);
        Ok(built)
    }

    /// Like [`Self::load`], but leaves the watch as it is, so whatever changed on disk is still reloaded.
    pub(super) fn try_out<T>(
        &self,
        overlay: &[(&Path, &[u8])],
        build: impl FnOnce(&mut dyn Files) -> T,
    ) -> Result<T, PathBuf> {
        self.record(overlay, build).map(|(built, ..)| built)
    }

    /// Reads each file on its own, so that one which is being written hides no other.
    pub(super) fn settled(&self) -> impl Files {
        SettledFiles(self)
    }

    pub(super) fn owe_load(&mut self) {
        self.owed = Some(Instant::now() + QUIET);
    }

    pub(super) fn is_being_written(&self, path: &Path) -> bool {
        !self.writers.holding(&[path]).is_empty()
    }

    fn record<T>(
        &self,
        overlay: &[(&Path, &[u8])],
        build: impl FnOnce(&mut dyn Files) -> T,
    ) -> Result<(T, Stamps, bool), PathBuf> {
        // A file that is as it was last time was complete then, and is now.
        let before = self.stamps_now();
        let held = self.writers.holding(&differing(&before, &self.loaded));
        let mut recorder = Recorder { overlay, held, read: Stamps::new(), torn: None, has_io_error: false };
        let built = build(&mut recorder);
        let Recorder { read, torn, has_io_error, .. } = recorder;
        if let Some(path) = torn {
            return Err(path);
        }
        let unchecked = differing(&read, &before);
        let mut held = self.writers.holding(&unchecked);
        // Events arrive a moment late, so they are asked again.
        held.extend(differing(&read, &self.loaded).into_iter().filter(|path| self.writers.has_seen_writing(path)));
        if let Some(path) = held.first() {
            return Err(path.to_path_buf());
        }

        let after = read.keys().map(|path| (path.clone(), Stamp::of(path))).collect();
        let inode = |stamps: &Stamps, path: &Path| stamps.get(path).copied().flatten().map(|stamp| stamp.inode);
        match differing(&read, &after).as_slice() {
            [] => {}
            // One complete file was replaced by another: what we read is still a state that existed, and a policy
            // that is replaced faster than it loads would otherwise never load.
            [path] if !unchecked.contains(path) && inode(&read, path) != inode(&after, path) => {}
            [path, ..] => return Err(path.to_path_buf()),
        }
        Ok((built, read, has_io_error))
    }

    fn stamps_now(&self) -> Stamps {
        self.loaded.keys().map(|path| (path.clone(), Stamp::of(path))).collect()
    }
}

impl Files for SettledFiles<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.try_out(&[], |files| files.read(path)).unwrap_or_else(|_| Err(io::Error::other("it is being written")))
    }
}

impl Files for Recorder<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        if let Some((_, draft)) = self.overlay.iter().find(|(drafted, _)| is_same_file(drafted, path)) {
            return Ok(draft.to_vec());
        }
        let stamp = Stamp::of(path);
        if stamp.is_some_and(Stamp::is_fresh) {
            thread::sleep(CLOCK_STEP);
        }
        let bytes = (!self.held.contains(&path)).then(|| Disk.read(path));
        let earlier = self.read.insert(path.to_owned(), stamp);
        match bytes {
            Some(bytes) if Stamp::of(path) == stamp && earlier.is_none_or(|earlier| earlier == stamp) => {
                let may_pass =
                    |error: &io::Error| error.raw_os_error().is_some() && error.kind() != io::ErrorKind::NotFound;
                self.has_io_error |= bytes.as_ref().is_err_and(may_pass);
                bytes
            }
            _ => {
                self.torn = Some(path.to_owned());
                Err(io::Error::other("it is being written"))
            }
        }
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        Some(Self {
            inode: (file.dev(), file.ino()),
            size: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }

    fn is_fresh(self) -> bool {
        let (seconds, nanoseconds) = self.changed;
        let changed = Duration::new(seconds.try_into().unwrap_or_default(), nanoseconds.try_into().unwrap_or_default());
        UNIX_EPOCH.elapsed().is_ok_and(|now| now.abs_diff(changed) < CLOCK_STEP)
    }
}

/// The files of `stamps` that `other` lacks or has otherwise.
fn differing<'a>(stamps: &'a Stamps, other: &Stamps) -> Vec<&'a Path> {
    stamps.iter().filter(|(path, stamp)| other.get(*path) != Some(stamp)).map(|(path, _)| path.as_path()).collect()
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    one == other || one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}
