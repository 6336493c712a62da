//! One write: judged on what is on disk, validated whole, audited, stored, and then served.

use std::path::Path;

use tonic::Status;

use super::call::{Call, Session};
use super::replace::{DirectoryLock, Replacement, edited_meanwhile};
use crate::engine::Snapshot;
use crate::policy::{Report, Source, Sources};
use crate::server::live::Live;
use crate::server::reload::{Editor, LoadError};

pub(super) struct Transaction<'a> {
    editor: Editor<'a, Live>,
    /// On the files as they were when the locks were taken.
    pub session: Session,
    _lock: DirectoryLock,
}

/// A file's new text, and the policy that loads with it.
pub(super) struct Draft<'a> {
    path: &'a Path,
    text: &'a str,
    next: Live,
}

impl<'a> Transaction<'a> {
    /// Loads the whole policy, so ask first whether the serving one gives the caller any say.
    pub(super) fn begin(call: &Call<'a>) -> Result<Self, Status> {
        let state = &call.api.state;
        let mut editor = state.policy.edit();
        let serving = state.policy.get();
        let lock = DirectoryLock::beside(&serving.snapshot.policy.file)?;
        let on_disk = editor.load(&[]).map_err(unusable)?;
        // Whoever is told to read again must then find the edit.
        if on_disk.snapshot.version() != serving.snapshot.version() {
            editor.publish(on_disk);
        }
        let session = state.control.block_on(call.credentials.verify(state.policy.get()))?;
        Ok(Self { editor, session, _lock: lock })
    }

    /// `blame` words the errors of a policy that fails to load because of `text`.
    pub(super) fn draft<'d>(
        &self,
        path: &'d Path,
        text: &'d str,
        blame: impl FnOnce(&Report) -> Status,
    ) -> Result<Draft<'d>, Status> {
        let others = |sources| all(sources).filter(|source| source.path != path).map(|source| &source.text);
        let is_only_change = |sources| others(sources).eq(others(self.session.snapshot().sources()));
        let loaded = self.editor.load(&[(path, text.as_bytes())]);
        match &loaded {
            Ok(next) if !is_only_change(next.snapshot.sources()) => return Err(edited_meanwhile()),
            Err(LoadError::Invalid(report)) if !is_only_change(&report.sources) => return Err(edited_meanwhile()),
            Err(LoadError::Invalid(report)) => return Err(blame(report)),
            _ => {}
        }
        Ok(Draft { path, text, next: loaded.map_err(unusable)? })
    }

    pub(super) fn commit(&mut self, draft: Draft<'_>, is_revocation: bool, call: &mut Call<'_>) -> Result<(), Status> {
        let Draft { path, text, next } = draft;
        let base = self.session.snapshot();
        let based_on = all(base.sources()).find(|source| source.path == path).map(|source| source.text.as_str());
        let replacement = Replacement::prepare(path, based_on, text, &base.policy.file)?;
        // Checked before the log too, so that it seldom tells of a change that is then refused.
        self.check_no_writer(path)?;
        replacement.check_unchanged()?;
        call.entry.note("version", next.snapshot.version());
        match is_revocation {
            true => call.api.audit.revoking(call.entry.clone()),
            false => call.api.audit.changing(call.entry.clone())?,
        }
        self.check_no_writer(path)?;
        replacement.rename()?;
        let synced = replacement.sync();
        self.editor.publish(next);
        synced
    }

    /// After the rename, whatever such a writer wrote would go to a file without a name.
    fn check_no_writer(&self, path: &Path) -> Result<(), Status> {
        if self.editor.is_being_written(path) { Err(unusable(LoadError::Unsettled(path.to_owned()))) } else { Ok(()) }
    }
}

impl Draft<'_> {
    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.next.snapshot
    }
}

pub(super) fn all(sources: &Sources) -> impl Iterator<Item = &Source> {
    (0..).map_while(|file| sources.get(file))
}

/// Without the errors themselves, which quote files that the caller may have no right to read.
pub(super) fn unusable(error: LoadError) -> Status {
    Status::failed_precondition(match error {
        LoadError::Unsettled(_) => "a file of the policy is open for writing; try again once its writer has finished",
        LoadError::Invalid(_) | LoadError::Refused(_) => {
            "the policy on disk does not load, so nothing is written; `iamgate validate` and /status say what to mend"
        }
    })
}
