//! A value that is built from files, and swapped whole when they change.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use arc_swap::{ArcSwap, Guard};
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use super::editor::Loader;
use super::inputs::{Inputs, Recorder};
use super::{Editor, Error, Store};
use crate::policy::Files;
use crate::request::format_time;
use crate::system::{STACK_BYTES, lock, now};

const TICK: Duration = Duration::from_millis(50);
const MAX_WAIT_AT_START: Duration = Duration::from_secs(30);

pub(crate) struct Reloadable<T> {
    pub(super) name: &'static str,
    pub(super) current: ArcSwap<T>,
    pub(super) build: Box<Build<T>>,
    pub(super) status: Mutex<LoadStatus>,
    pub has_other_writers: bool,
    loader: Mutex<Loader<T>>,
    /// Runs before anything may load, many times a second.
    pub before_edit: OnceLock<Box<Hook<T>>>,
    pub successes: Counter,
    pub failures: Counter,
}

/// Builds a value from files. It is given the one that is serving, to reuse parts of it.
type Build<T> = dyn Fn(&mut dyn Files, Option<&T>) -> Result<T, Error> + Send + Sync;
type Hook<T> = dyn Fn(&mut Editor<'_, T>) + Send + Sync;

/// How the last load went, as `/status` shows it.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LoadStatus {
    pub loaded_at: String,
    pub last_error: Option<String>,
    /// A file whose writer holds up the next load.
    pub waiting_for: Option<String>,
}

/// A value that a [`Reloadable`] can hold.
pub(crate) trait Subject: Sized + Send + Sync + 'static {
    /// Logs that this value now serves.
    fn log_loaded(&self, name: &str, _previous: Option<&Self>) {
        tracing::info!("{name} loaded");
    }

    /// What should serve in place of this value while its files do not load, if not the value itself.
    fn fallback(&self, _files: &mut dyn Files) -> Option<Self> {
        None
    }
}

/// A [`Reloadable`] of any type.
pub(crate) trait Reload: Send + Sync {
    fn name(&self) -> &'static str;
    fn status(&self) -> LoadStatus;
    /// Loads if files have changed and settled, or if `is_forced`.
    fn tick(&self, is_forced: bool);
}

impl<T: Subject> Reloadable<T> {
    /// Builds the first value, waiting a while for files that are being written.
    pub(crate) fn open(
        name: &'static str,
        mut store: Box<dyn Store>,
        build: impl Fn(&mut dyn Files, Option<&T>) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let mut waiting_since = None;
        let (first, inputs) = loop {
            let (mut built, mut inputs) = (Err(Error::Conflict), Inputs::default());
            match store
                .load(&mut |files| built = build(&mut Recorder { files, draft: None, inputs: &mut inputs }, None))
            {
                Err(Error::Unsettled(path)) if waiting_since.is_none() => {
                    tracing::info!(?path, "waiting for a writer to finish");
                    waiting_since = Some(Instant::now());
                }
                Err(Error::Unsettled(_)) if waiting_since.is_some_and(|since| since.elapsed() < MAX_WAIT_AT_START) => {}
                loaded => break (loaded.and(built)?, inputs),
            }
            thread::sleep(4 * TICK);
        };
        first.log_loaded(name, None);
        Ok(Self {
            name,
            current: ArcSwap::from_pointee(first),
            build: Box::new(build),
            status: Mutex::new(LoadStatus::fresh()),
            has_other_writers: store.has_other_writers(),
            loader: Mutex::new(Loader::new(store, inputs)),
            before_edit: OnceLock::new(),
            successes: Counter::default(),
            failures: Counter::default(),
        })
    }

    /// The serving value, for the length of one check. It takes no lock and touches no shared count.
    pub(crate) fn peek(&self) -> Guard<Arc<T>> {
        self.current.load()
    }

    pub(crate) fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// The serving value once it holds what other replicas have written, in a store that they share. May block.
    pub(crate) fn caught_up(&self) -> Option<Arc<T>> {
        self.has_other_writers.then(|| {
            self.edit().catch_up();
            self.get()
        })
    }

    /// Takes the sole right to load and write. Blocks while another load runs.
    pub(crate) fn edit(&self) -> Editor<'_, T> {
        let mut editor = Editor::new(self, lock(&self.loader));
        if let Some(hook) = self.before_edit.get() {
            hook(&mut editor);
        }
        editor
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
        self.edit().tick(is_forced);
    }
}

impl LoadStatus {
    pub(super) fn fresh() -> Self {
        Self { loaded_at: format_time(now()), last_error: None, waiting_for: None }
    }

    /// Whether what serves is older than the files.
    pub(crate) fn is_stale(&self) -> bool {
        self.last_error.is_some() || self.waiting_for.is_some()
    }
}

/// Starts the thread that reloads. A message forces a load; dropping the sender ends the thread.
pub(crate) fn start_reloading(subjects: Vec<Arc<dyn Reload>>) -> io::Result<mpsc::SyncSender<()>> {
    let (force, forced) = mpsc::sync_channel(1);
    thread::Builder::new().name("reload".to_owned()).stack_size(STACK_BYTES).spawn(move || {
        lower_priority();
        while let signal @ (Ok(()) | Err(RecvTimeoutError::Timeout)) = forced.recv_timeout(TICK) {
            subjects.iter().for_each(|subject| subject.tick(signal.is_ok()));
        }
    })?;
    Ok(force)
}

/// On a core that it shares with checks, a load still gets about a tenth, so traffic cannot put off a revocation.
fn lower_priority() {
    // Only on Linux does a thread have a priority of its own.
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(10) {
        tracing::debug!(%error, "reloads run at normal priority");
    }
}
