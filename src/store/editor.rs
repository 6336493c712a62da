//! Loading a [`Reloadable`] and writing its files. A write builds the value once, and serves what it validated.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, MutexGuard};

use super::inputs::{Inputs, Recorder};
use super::{Error, LoadStatus, Reloadable, Revision, Store, Subject, Write, WriteGuard};
use crate::policy::Files;
use crate::system::lock;

/// The sole right to load and write. While it is held, nothing is reloaded.
pub(crate) struct Editor<'a, T> {
    owner: &'a Reloadable<T>,
    loader: MutexGuard<'a, Loader<T>>,
    write_guard: Option<WriteGuard>,
}

pub(super) struct Loader<T> {
    store: Box<dyn Store>,
    /// The files of the last build, and its error if it failed.
    inputs: Inputs,
    failure: Option<Error>,
    /// Replaced values, kept until the last check has let go so that no check pays for freeing one.
    retired: Vec<Arc<T>>,
}

/// A file's new text, and the value that it builds.
pub(crate) struct Draft<'a, T> {
    pub value: T,
    path: &'a Path,
    text: &'a str,
    inputs: Inputs,
}

/// Reads each file on its own, so that one which is being written hides no other.
struct SingleReads<'a>(&'a dyn Store);

impl<T> Loader<T> {
    pub(super) fn new(store: Box<dyn Store>, inputs: Inputs) -> Self {
        Self { store, inputs, failure: None, retired: Vec::new() }
    }
}

impl<'a, T: Subject> Editor<'a, T> {
    pub(super) fn new(owner: &'a Reloadable<T>, loader: MutexGuard<'a, Loader<T>>) -> Self {
        Self { owner, loader, write_guard: None }
    }

    pub(crate) fn serving(&self) -> Arc<T> {
        self.owner.get()
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.loader.store
    }

    /// Keeps other writers out until this editor is dropped. Call it before reading what a write is based on.
    pub(crate) fn begin_write(&mut self) -> Result<(), Error> {
        if self.write_guard.is_none() {
            self.write_guard = Some(self.loader.store.begin_write()?);
        }
        Ok(())
    }

    pub(super) fn catch_up(&mut self) {
        self.loader.store.catch_up();
        self.tick(false);
    }

    /// Serves what the store holds now. If that does not load, the subject's fallback serves.
    pub(crate) fn refresh(&mut self) -> Result<Arc<T>, Error> {
        self.reload(false).map(|()| self.serving())
    }

    /// Builds the value that the files would give with `text` in one of them. Nothing is written or served.
    pub(crate) fn draft<'d>(&self, path: &'d Path, text: &'d str) -> Result<Draft<'d, T>, Error> {
        let (mut built, mut inputs) = (Err(Error::Conflict), Inputs::default());
        self.store().read(&mut |files| {
            built = build(self.owner, &mut Recorder { files, draft: Some((path, text)), inputs: &mut inputs });
        })?;
        if !inputs.differ_only_in(&self.loader.inputs, path) {
            return Err(if self.owner.has_other_writers { Error::Outdated } else { Error::Conflict });
        }
        Ok(Draft { value: built?, path, text, inputs })
    }

    /// Stores a draft and serves its value. See [`Store::commit`] for `before`.
    pub(crate) fn commit(
        &mut self,
        draft: Draft<'_, T>,
        is_revocation: bool,
        mut before: impl FnMut() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Draft { value, path, text, inputs } = draft;
        let write = Write { path, based_on: self.loader.inputs.revision(path), text, is_revocation };
        let committed = self.loader.store.commit(&write, &mut before);
        if matches!(committed, Ok(()) | Err(Error::NotSynced(_))) {
            self.publish(value, inputs);
        }
        committed
    }

    /// Reads one file whatever state the others are in, and gives its revision for [`Self::replace`].
    pub(crate) fn read_one<R>(&self, path: &Path, read: impl FnOnce(&mut dyn Files) -> R) -> (R, Revision) {
        let mut inputs = Inputs::default();
        let value = read(&mut Recorder { files: &mut SingleReads(self.store()), draft: None, inputs: &mut inputs });
        (value, inputs.revision(path))
    }

    /// Stores a file without building anything from it.
    pub(crate) fn replace(&mut self, write: &Write<'_>) -> Result<(), Error> {
        self.loader.store.commit(write, &mut || Ok(()))
    }

    pub(super) fn tick(&mut self, is_forced: bool) {
        self.loader.retired.retain(|retired| Arc::strong_count(retired) > 1);
        if self.loader.store.is_load_due(is_forced) {
            // The error is in the status and the log.
            let _ = self.reload(is_forced);
        }
    }

    /// Builds nothing if the files are those of the last build, unless `is_forced`.
    fn reload(&mut self, is_forced: bool) -> Result<(), Error> {
        let (owner, loader) = (self.owner, &mut *self.loader);
        let (mut built, mut inputs) = (None, Inputs::default());
        let loaded = loader.store.load(&mut |files| {
            if is_forced || !loader.inputs.are_current(files) {
                built = Some(build(owner, &mut Recorder { files, draft: None, inputs: &mut inputs }));
            }
        });
        let error = match loaded.map(|()| built) {
            Ok(None) => {
                let mut status = lock(&owner.status);
                (status.last_error, status.waiting_for) = (loader.failure.as_ref().map(describe), None);
                return loader.failure.clone().map_or(Ok(()), Err);
            }
            Ok(Some(Ok(next))) => {
                self.publish(next, inputs);
                return Ok(());
            }
            Ok(Some(Err(error))) => {
                (loader.inputs, loader.failure) = (inputs, Some(error.clone()));
                error
            }
            Err(error) => error,
        };
        self.fall_back();
        self.report(&error);
        Err(error)
    }

    fn publish(&mut self, next: T, inputs: Inputs) {
        let next = Arc::new(next);
        let previous = self.swap_in(Arc::clone(&next));
        (self.loader.inputs, self.loader.failure) = (inputs, None);
        *lock(&self.owner.status) = LoadStatus::fresh();
        self.owner.successes.inc();
        next.log_loaded(self.owner.name, Some(&previous));
    }

    fn fall_back(&mut self) {
        let fallback = catch_unwind(AssertUnwindSafe(|| self.serving().fallback(&mut SingleReads(self.store()))));
        if let Ok(Some(next)) = fallback {
            self.swap_in(Arc::new(next));
            if self.loader.failure.is_none() {
                // What serves is no longer what those files build.
                self.loader.inputs = Inputs::default();
            }
        }
    }

    fn swap_in(&mut self, next: Arc<T>) -> Arc<T> {
        let previous = self.owner.current.swap(next);
        self.loader.retired.push(Arc::clone(&previous));
        previous
    }

    fn report(&self, error: &Error) {
        let mut status = lock(&self.owner.status);
        if let Error::Unsettled(path) = error {
            let shown = path.display().to_string();
            if status.waiting_for.replace(shown.clone()) != Some(shown) {
                tracing::info!(?path, "waiting for a writer to finish");
            }
        } else {
            let error = describe(error);
            self.owner.failures.inc();
            tracing::error!("{} did not load, and the last good one keeps serving:\n{error}", self.owner.name);
            (status.last_error, status.waiting_for) = (Some(error), None);
        }
    }
}

impl Files for SingleReads<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Ok(Vec::new());
        self.0.read(&mut |files| bytes = files.read(path)).map_err(io::Error::other)?;
        bytes
    }
}

fn build<T: Subject>(owner: &Reloadable<T>, files: &mut dyn Files) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(|| (owner.build)(files, Some(&owner.get()))))
        .unwrap_or_else(|_| Err(Error::Refused("loading met a bug in iamgate; see its log".to_owned())))
}

fn describe(error: &Error) -> String {
    error.to_string().trim_end().to_owned()
}
