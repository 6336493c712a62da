//! Tells whether a file's writer still holds it open. YAML cut before `condition:` is valid, and grants more.
//!
//! Linux offers two views, and each covers the other's blind spot. `/proc` shows only processes of our user and
//! container, but shows them whenever they began. inotify sees every local writer, but only once we are watching.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::system::lock;

/// `truncate(2)`, and `rsync` setting a file's time, look like writes but are followed by no close. So does a write
/// through a descriptor that is older than our watch. Such a write holds the file only for this long.
const WRITE_WITHOUT_OPEN: Duration = Duration::from_secs(1);

pub(in crate::store) struct Writers {
    watcher: Option<RecommendedWatcher>,
    /// With inode numbers, since a directory that was replaced needs a new watch.
    watched: BTreeSet<(PathBuf, u64)>,
    in_use: Arc<Mutex<HashMap<PathBuf, Usage>>>,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    /// Readers too: an event does not tell what a file was opened for.
    descriptors: u32,
    /// The last write, unless a writer has closed the file since.
    written: Option<Instant>,
}

/// How many descriptors of a file `/proc` shows.
#[derive(Clone, Copy, Default)]
struct Open {
    readers: u32,
    writers: u32,
}

/// By device and inode.
type OpenFiles = HashMap<(u64, u64), Open>;

impl Writers {
    pub(in crate::store) fn new() -> Self {
        let in_use = Arc::new(Mutex::default());
        let noted = Arc::clone(&in_use);
        let on_event =
            move |event: notify::Result<Event>| event.iter().for_each(|event| note(event, &mut lock(&noted)));
        let config = Config::default().with_event_kinds(EventKindMask::ALL);
        let watcher =
            cfg!(target_os = "linux").then(|| RecommendedWatcher::new(on_event, config)).and_then(|watcher| {
                watcher
                    .inspect_err(|error| tracing::warn!(%error, "without inotify, reloads wait for a second of quiet"))
                    .ok()
            });
        Self { watcher, watched: BTreeSet::new(), in_use }
    }

    pub(in crate::store) fn are_visible(&self) -> bool {
        self.watcher.is_some()
    }

    /// Watches the directories that `files` are named in and really lie in, and no others.
    pub(in crate::store) fn follow<'a>(&mut self, files: impl Iterator<Item = &'a Path>) {
        let Some(watcher) = &mut self.watcher else { return };
        let wanted: BTreeSet<_> = files.filter_map(place_to_watch).collect();
        for (path, _) in self.watched.difference(&wanted) {
            // Fails for a directory that is gone, which ended its watch anyway.
            let _ = watcher.unwatch(path);
            lock(&self.in_use).retain(|file, _| file != path && file.parent() != Some(path));
        }
        for (path, _) in wanted.difference(&self.watched) {
            if let Err(error) = watcher.watch(path, RecursiveMode::NonRecursive) {
                tracing::warn!(?path, %error, "cannot see other users' writers here; replace these files by renaming");
            }
        }
        self.watched = wanted;
    }

    /// Those of `files` that are open for writing.
    pub(in crate::store) fn holding<'a>(&self, files: &[&'a Path]) -> Vec<&'a Path> {
        if files.is_empty() {
            return Vec::new();
        }
        let open = open_files();
        let is_open = |path: &Path| open_as(path, &open).writers > 0;
        files.iter().copied().filter(|path| is_open(path) || self.has_seen_writing(path)).collect()
    }

    pub(in crate::store) fn has_seen_writing(&self, path: &Path) -> bool {
        if !lock(&self.in_use).values().any(Usage::is_unfinished) {
            return false;
        }
        let usage = path.canonicalize().ok().and_then(|real| lock(&self.in_use).get(&real).copied());
        // Someone who only reads the file, as a pager does, must not hold up a revocation.
        usage.filter(Usage::is_unfinished).is_some_and(|usage| {
            Usage { descriptors: usage.descriptors.saturating_sub(open_as(path, &open_files()).readers), ..usage }
                .is_unfinished()
        })
    }
}

impl Usage {
    fn is_unfinished(&self) -> bool {
        self.written.is_some_and(|written| self.descriptors > 0 || written.elapsed() < WRITE_WITHOUT_OPEN)
    }
}

fn place_to_watch(path: &Path) -> Option<(PathBuf, u64)> {
    let real = path.canonicalize().ok();
    let named = std::path::absolute(path).ok()?;
    let directory = real.as_deref().unwrap_or(&named).parent()?.canonicalize().ok()?;
    let around = fs::metadata(&directory).ok()?;
    match real.and_then(|real| Some((fs::metadata(&real).ok()?, real))) {
        // A file that is mounted by itself, as `docker run -v` does, sends no events to the directory that we see.
        Some((file, real)) if file.dev() != around.dev() && is_mount_point(&real) => Some((real, file.ino())),
        _ => Some((directory, around.ino())),
    }
}

fn is_mount_point(path: &Path) -> bool {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    mounts
        .lines()
        .filter_map(|line| line.split(' ').nth(1))
        .any(|point| Path::new(&point.replace("\\040", " ")) == path)
}

fn note(event: &Event, in_use: &mut HashMap<PathBuf, Usage>) {
    match (event.kind, event.paths.as_slice()) {
        // Events were lost, perhaps the very close that would end a wait.
        _ if event.need_rescan() => in_use.clear(),
        (EventKind::Access(AccessKind::Open(_)), [path]) => {
            let usage = in_use.entry(path.clone()).or_default();
            usage.written = usage.written.filter(|_| usage.is_unfinished());
            usage.descriptors = usage.descriptors.saturating_add(1);
        }
        (EventKind::Modify(ModifyKind::Data(_)), [path]) => {
            in_use.entry(path.clone()).or_default().written = Some(Instant::now());
        }
        (EventKind::Access(AccessKind::Close(mode)), [path]) => {
            let Some(usage) = in_use.get_mut(path) else { return };
            usage.descriptors = usage.descriptors.saturating_sub(1);
            usage.written = usage.written.filter(|_| mode != AccessMode::Write);
            if usage.descriptors == 0 && !usage.is_unfinished() {
                in_use.remove(path);
            }
        }
        // Comes after the rename's `From` and `To`. The writer's descriptor follows the file.
        (EventKind::Modify(ModifyKind::Name(RenameMode::Both)), [from, to]) => {
            let moved = in_use.remove(from);
            in_use.extend(moved.map(|usage| (to.clone(), usage)));
        }
        (EventKind::Modify(ModifyKind::Name(RenameMode::To)) | EventKind::Create(_) | EventKind::Remove(_), [path]) => {
            in_use.remove(path);
        }
        _ => {}
    }
}

fn open_as(path: &Path, open: &OpenFiles) -> Open {
    fs::metadata(path).ok().and_then(|file| open.get(&(file.dev(), file.ino())).copied()).unwrap_or_default()
}

/// The files that visible processes hold open.
fn open_files() -> OpenFiles {
    const WRITABLE: u32 = 0o200;
    let entries = |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten();
    let links = entries("/proc".into())
        .filter(|process| process.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit))
        .flat_map(|process| entries(process.path().join("fd")))
        // Sockets and pipes have no path.
        .filter(|link| fs::read_link(link.path()).is_ok_and(|target| target.is_absolute()));
    let mut open = OpenFiles::new();
    // The link's own mode is the mode that the file was opened in.
    for (link, file) in links.filter_map(|link| link.metadata().ok().zip(fs::metadata(link.path()).ok())) {
        let counts = open.entry((file.dev(), file.ino())).or_default();
        *if link.mode() & WRITABLE == 0 { &mut counts.readers } else { &mut counts.writers } += 1;
    }
    open
}
