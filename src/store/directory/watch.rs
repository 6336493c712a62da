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
const DEBOUNCE: Duration = Duration::from_millis(100);
const DEBOUNCE_WITHOUT_EVENTS: Duration = Duration::from_secs(1);
/// Files that never rest are read anyway after this long, between two writers.
const MAX_DEBOUNCE: Duration = Duration::from_millis(700);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// File times advance in steps of up to this, so a second write within one may leave the stamp as it is.
const CLOCK_STEP: Duration = Duration::from_millis(12);
const RETRY_AFTER_IO_ERROR: Duration = Duration::from_secs(5);

/// `None` for a file that is missing.
type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

pub(in crate::store) struct Watch {
    /// The files of the last load that was not torn, whether it succeeded or not.
    loaded: Stamps,
    change: Option<Change>,
    /// A load is scheduled at this time, whatever the stamps say.
    scheduled: Option<Instant>,
    next_poll: Instant,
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

struct Recorder<'a> {
    held: Vec<&'a Path>,
    read: Stamps,
    torn: Option<PathBuf>,
    has_io_error: bool,
}

impl Watch {
    pub(in crate::store) fn new() -> Self {
        Self {
            loaded: Stamps::new(),
            change: None,
            scheduled: None,
            next_poll: Instant::now(),
            writers: Writers::new(),
        }
    }

    pub(super) fn is_due(&mut self, is_forced: bool) -> bool {
        let now = Instant::now();
        if is_forced {
            (self.scheduled, self.next_poll) = (Some(now), now);
        }
        if now < self.next_poll {
            return false;
        }
        let stamps = self.stamps_now();
        // Thousands of files are looked at less often.
        self.next_poll = now + (20 * now.elapsed()).min(MAX_POLL_INTERVAL);
        let is_scheduled = self.scheduled.is_some_and(|scheduled| scheduled <= now);
        if stamps == self.loaded {
            self.change = None;
            return is_scheduled;
        }
        let change =
            self.change.get_or_insert_with(|| Change { stamps: Stamps::new(), first_seen: now, last_seen: now });
        if change.stamps != stamps {
            (change.stamps, change.last_seen) = (stamps, now);
        }
        match self.writers.are_visible() {
            true => is_scheduled || now - change.last_seen >= DEBOUNCE || now - change.first_seen >= MAX_DEBOUNCE,
            false => now - change.last_seen >= DEBOUNCE_WITHOUT_EVENTS,
        }
    }

    /// Runs `build`, and from now on watches what it read. The error names a file that is being written.
    pub(in crate::store) fn load<T>(&mut self, build: impl FnOnce(&mut dyn Files) -> T) -> Result<T, PathBuf> {
        let started = Instant::now();
        let (built, read, has_io_error) = self.record(build).inspect_err(|_| {
            self.scheduled = Some(started);
            self.next_poll = Instant::now() + (2 * started.elapsed()).clamp(DEBOUNCE, MAX_POLL_INTERVAL);
        })?;
        self.writers.follow(read.keys().map(PathBuf::as_path));
        // Running out of descriptors, say, passes without any file changing.
        self.scheduled = has_io_error.then(|| started + RETRY_AFTER_IO_ERROR);
        (self.loaded, self.change) = (read, None);
        Ok(built)
    }

    /// Like [`Self::load`], but leaves the watch as it is, so whatever changed on disk is still reloaded.
    pub(super) fn read<T>(&self, build: impl FnOnce(&mut dyn Files) -> T) -> Result<T, PathBuf> {
        self.record(build).map(|(built, ..)| built)
    }

    pub(super) fn schedule_load(&mut self) {
        self.scheduled = Some(Instant::now() + DEBOUNCE);
    }

    pub(super) fn is_being_written(&self, path: &Path) -> bool {
        !self.writers.holding(&[path]).is_empty()
    }

    fn record<T>(&self, build: impl FnOnce(&mut dyn Files) -> T) -> Result<(T, Stamps, bool), PathBuf> {
        // A file that is as it was last time was complete then, and is now.
        let before = self.stamps_now();
        let held = self.writers.holding(&differing(&before, &self.loaded));
        let mut recorder = Recorder { held, read: Stamps::new(), torn: None, has_io_error: false };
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

impl Files for Recorder<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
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
