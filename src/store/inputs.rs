//! The files that a value was built from, so that it is not built again from the same.

use std::io;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest;

use crate::policy::Files;

/// Identifies a file's content.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Revision {
    Content(Vec<u8>),
    Unreadable(io::ErrorKind),
}

/// Each file that a build read, in order.
#[derive(Default)]
pub(super) struct Inputs(Vec<(PathBuf, Revision)>);

/// Passes reads on to `files`, and notes them.
pub(super) struct Recorder<'a> {
    pub files: &'a mut dyn Files,
    /// A file and the text that it is to have.
    pub draft: Option<(&'a Path, &'a str)>,
    pub inputs: &'a mut Inputs,
}

impl Revision {
    pub(super) const MISSING: Self = Self::Unreadable(io::ErrorKind::NotFound);

    pub(super) fn of(read: &io::Result<Vec<u8>>) -> Self {
        match read {
            Ok(bytes) => Self::Content(digest::digest(&digest::SHA256, bytes).as_ref().to_vec()),
            Err(error) => Self::Unreadable(error.kind()),
        }
    }
}

impl Inputs {
    /// Stops at the first difference, so it reads no file that a new build would not read.
    pub(super) fn are_current(&self, files: &mut dyn Files) -> bool {
        !self.0.is_empty() && self.0.iter().all(|(path, revision)| Revision::of(&files.read(path)) == *revision)
    }

    pub(super) fn revision(&self, path: &Path) -> Revision {
        self.0.iter().find(|(read, _)| read == path).map_or(Revision::MISSING, |(_, revision)| revision.clone())
    }

    pub(super) fn differ_only_in(&self, other: &Self, path: &Path) -> bool {
        let is_other_file = |input: &&(PathBuf, Revision)| input.0 != path;
        self.0.iter().filter(is_other_file).eq(other.0.iter().filter(is_other_file))
    }
}

impl Files for Recorder<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let read = match self.draft {
            Some((drafted, text)) if drafted == path => Ok(text.into()),
            _ => self.files.read(path),
        };
        self.inputs.0.push((path.to_owned(), Revision::of(&read)));
        read
    }

    fn name(&self, path: &Path) -> String {
        self.files.name(path)
    }
}
