//! Values that are built from files, and swapped whole when the files change.

#[cfg(test)]
#[path = "tests.rs"]
mod tests;
#[path = "directory/watch.rs"]
mod watch;
#[path = "directory/writers.rs"]
mod writers;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use arc_swap::{ArcSwap, Guard};
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use super::{STACK_BYTES, lock, now};
use crate::policy::{Files, Report};
use crate::request::format_time;
use watch::Watch;

const TICK: Duration = Duration::from_millis(50);
const MAX_WAIT_AT_START: Duration = Duration::from_secs(30);

pub(super) struct Reloadable<T> {
    name: &'static str,
    current: ArcSwap<T>,
    build: Box<Build<T>>,
    loader: Mutex<Loader<T>>,
    status: Mutex<LoadStatus>,
    /// Is shown the serving value before anything else may load, many times a second.
    pub before_edit: OnceLock<Box<Inspect<T>>>,
    pub successes: Counter,
    pub failures: Counter,
}

/// Is given the value that is serving, to take over what still holds.
type Build<T> = dyn Fn(&mut dyn Files, Option<&T>) -> Result<T, LoadError> + Send + Sync;

type Inspect<T> = dyn Fn(&T) + Send + Sync;

/// The sole right to load and publish. While it is held, nothing is reloaded.
pub(super) struct Editor<'a, T> {
    owner: &'a Reloadable<T>,
    loader: MutexGuard<'a, Loader<T>>,
}

struct Loader<T> {
    watch: Watch,
    /// Kept until the last check has let go, so that no check pays for freeing one.
    retired: Vec<Arc<T>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum LoadError {
    #[error("{0}")]
    Invalid(#[from] Report),
    #[error("{0}")]
    Refused(String),
    /// Worth trying again soon.
    #[error("{} is being written: a process holds it open, or it changed while it was read", .0.display())]
    Unsettled(PathBuf),
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct LoadStatus {
    pub loaded_at: String,
    pub last_error: Option<String>,
    /// A file whose writer holds up the next load.
    pub waiting_for: Option<String>,
}

pub(super) trait Subject: Sized + Send + Sync + 'static {
    /// Logs that this value now serves.
    fn announce(&self, name: &str, _previous: Option<&Self>) {
        tracing::info!("{name} loaded");
    }

    /// What should serve in place of this value while its files do not load, if not the value itself.
    fn fallback(&self, _files: &mut dyn Files) -> Option<Self> {
        None
    }
}

/// A [`Reloadable`] of any type.
pub(super) trait Reload: Send + Sync {
    fn name(&self) -> &'static str;
    fn status(&self) -> LoadStatus;
    /// Loads if files have changed and settled, or if `is_forced`.
    fn tick(&self, is_forced: bool);
}

impl<T: Subject> Reloadable<T> {
    pub(super) fn open(
        name: &'static str,
        build: impl Fn(&mut dyn Files, Option<&T>) -> Result<T, LoadError> + Send + Sync + 'static,
    ) -> Result<Self, LoadError> {
        let mut watch = Watch::new();
        let mut waiting_since = None;
        let first = loop {
            match watch.load(|files| build(files, None)) {
                Ok(built) => break built?,
                Err(path) => {
                    let since = *waiting_since.get_or_insert_with(|| {
                        tracing::info!(?path, "waiting for a writer to finish");
                        Instant::now()
                    });
                    if since.elapsed() > MAX_WAIT_AT_START {
                        return Err(LoadError::Unsettled(path));
                    }
                    thread::sleep(4 * TICK);
                }
            }
        };
        first.announce(name, None);
        Ok(Self {
            name,
            current: ArcSwap::from_pointee(first),
            build: Box::new(build),
            loader: Mutex::new(Loader { watch, retired: Vec::new() }),
            status: Mutex::new(LoadStatus::fresh()),
            before_edit: OnceLock::new(),
            successes: Counter::default(),
            failures: Counter::default(),
        })
    }

    /// For the length of one check: takes no lock and touches no shared count.
    pub(super) fn peek(&self) -> Guard<Arc<T>> {
        self.current.load()
    }

    pub(super) fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Blocks while another load runs.
    pub(super) fn edit(&self) -> Editor<'_, T> {
        let loader = lock(&self.loader);
        self.before_edit.get().inspect(|inspect| inspect(&self.get()));
        Editor { owner: self, loader }
    }

    fn build_next(&self, files: &mut dyn Files) -> Result<T, LoadError> {
        catch_unwind(AssertUnwindSafe(|| (self.build)(files, Some(&self.get()))))
            .unwrap_or_else(|_| Err(LoadError::Refused("loading met a bug in iamgate; see its log".to_owned())))
    }
}

impl<T: Subject> Editor<'_, T> {
    /// Loads what is on disk now, with `overlay` in place of the files that it names. Nothing is published.
    pub(super) fn load(&self, overlay: &[(&Path, &[u8])]) -> Result<T, LoadError> {
        self.loader.watch.try_out(overlay, |files| self.owner.build_next(files)).map_err(LoadError::Unsettled)?
    }

    /// Whether a writer holds the file open, even one that has written nothing yet.
    pub(super) fn is_being_written(&self, path: &Path) -> bool {
        self.loader.watch.is_being_written(path)
    }

    /// From here on, every new check sees `next`.
    pub(super) fn publish(&mut self, next: T) {
        // The watch did not see what `next` was built from, and would miss a return to the state that it last saw.
        self.loader.watch.owe_load();
        self.swap_in(next);
    }

    /// Loads and serves what is on disk now, or else the fallback.
    pub(super) fn refresh(&mut self) {
        match self.load(&[]) {
            Ok(next) => self.publish(next),
            Err(_) => self.fall_back(),
        }
    }

    /// Serves the subject's [`Subject::fallback`], if it has one. The status goes on saying why files do not load.
    fn fall_back(&mut self) {
        let fallback = catch_unwind(AssertUnwindSafe(|| self.owner.get().fallback(&mut self.loader.watch.settled())));
        if let Ok(Some(next)) = fallback {
            self.loader.retired.push(self.owner.current.swap(Arc::new(next)));
        }
    }

    fn swap_in(&mut self, next: T) {
        let next = Arc::new(next);
        let previous = self.owner.current.swap(Arc::clone(&next));
        *lock(&self.owner.status) = LoadStatus::fresh();
        self.owner.successes.inc();
        next.announce(self.owner.name, Some(&previous));
        self.loader.retired.push(previous);
    }
}

impl<T: Subject> Reload for Reloadable<T> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn status(&self) -> LoadStatus {
        lock(&self.status).clone()
    }

    fn tick(&self, is_forced: bool) {
        let mut editor = self.edit();
        editor.loader.retired.retain(|retired| Arc::strong_count(retired) > 1);
        if !editor.loader.watch.is_due(is_forced) {
            return;
        }
        let loaded = editor.loader.watch.load(|files| self.build_next(files));
        if !matches!(loaded, Ok(Ok(_))) {
            editor.fall_back();
        }
        match loaded {
            Ok(Ok(next)) => editor.swap_in(next),
            Ok(Err(error)) => {
                self.failures.inc();
                let error = error.to_string().trim_end().to_owned();
                let mut status = lock(&self.status);
                (status.last_error, status.waiting_for) = (Some(error.clone()), None);
                drop(status);
                tracing::error!("{} did not load, and the last good one keeps serving:\n{error}", self.name);
            }
            Err(path) => {
                let shown = path.display().to_string();
                let is_news = lock(&self.status).waiting_for.replace(shown.clone()) != Some(shown);
                if is_news {
                    tracing::info!(?path, "waiting for a writer to finish");
                }
            }
        }
    }
}

impl LoadStatus {
    fn fresh() -> Self {
        Self { loaded_at: format_time(now()), last_error: None, waiting_for: None }
    }
}

/// Starts the thread that reloads. A message forces a load; dropping the sender ends the thread.
pub(super) fn start(subjects: Vec<Arc<dyn Reload>>) -> io::Result<mpsc::SyncSender<()>> {
    let (force, forced) = mpsc::sync_channel(1);
    thread::Builder::new().name("reload".to_owned()).stack_size(STACK_BYTES).spawn(move || {
        give_way_to_checks();
        while let signal @ (Ok(()) | Err(RecvTimeoutError::Timeout)) = forced.recv_timeout(TICK) {
            subjects.iter().for_each(|subject| subject.tick(signal.is_ok()));
        }
    })?;
    Ok(force)
}

/// On a core that it shares with checks, a load still gets about a tenth, so traffic cannot put off a revocation.
fn give_way_to_checks() {
    // Only on Linux does a thread have a priority of its own.
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(10) {
        tracing::debug!(%error, "reloads run at normal priority");
    }
}

/// Reads and parses a file that a flag names, with errors that name both.
pub(super) fn read_file<T>(
    files: &mut dyn Files,
    flag: &str,
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, String>,
) -> Result<T, LoadError> {
    let parsed = files.read(path).map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes));
    parsed.map_err(|problem| LoadError::Refused(format!("{flag} {}: {problem}", path.display())))
}
