//! Opens a policy's files and the documents that they refer to.

use std::any::{Any, TypeId};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::{Value, json};

use super::node::{Node, Shape};
use super::{Diagnostics, Files, Read, Sources, Span, decode};

/// The bytes of shared files, counted for each use. They are held once, but lints and `diff` visit every use.
const MAX_REPEATED_BYTES: usize = 256 * 1024 * 1024;

/// The state of reading one policy: its files, their text and the diagnostics so far.
pub(crate) struct Reader<'a> {
    files: &'a mut dyn Files,
    /// What relative paths start from.
    directory: PathBuf,
    /// The files already read, so that all who share one see the same text. `None` is one that is broken.
    opened: HashMap<PathBuf, Option<u32>>,
    repeated: usize,
    /// The trees of the files that were opened more than once.
    reopened: HashMap<u32, Node>,
    /// Each [`Shared`] value, by where it is written.
    shared: HashMap<(Span, TypeId), Arc<dyn Any + Send + Sync>>,
    pub sources: Sources,
    pub diagnostics: Diagnostics,
}

/// One of Google's documents: inline, a path, or `{name, file}`.
#[derive(Clone, Debug)]
pub(crate) struct Document<T> {
    /// All who name one file by its path have the same value.
    pub value: Arc<T>,
    /// Where the document, or the reference to it, stands.
    pub span: Span,
    /// Absent for an inline document.
    pub file: Option<PathBuf>,
}

/// A value that is read once, however many documents name its file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shared<T>(pub Arc<T>);

pub(crate) trait GoogleDocument: Read + Any + Send + Sync {
    /// Whether gcloud keeps it in a file without its name.
    const MAY_LACK_NAME: bool = false;

    /// Turns the other forms that gcloud writes into the API's own.
    fn reshape(node: Node) -> Node {
        node
    }
}

impl<'a> Reader<'a> {
    pub(crate) fn new(files: &'a mut dyn Files, directory: &Path) -> Self {
        let (opened, reopened, shared, sources, diagnostics) = Default::default();
        Self { files, directory: directory.to_owned(), opened, repeated: 0, reopened, shared, sources, diagnostics }
    }

    /// Parses a file that the user named on the command line.
    pub(crate) fn open(&mut self, path: &Path) -> Option<Node> {
        self.try_open(path).unwrap_or_else(|error| {
            let file = self.add_source(path, String::new());
            let hint = "a policy is a directory with iamgate.yaml, or one allow policy in JSON or YAML";
            self.fail(Span::new(file, 0..0), format!("cannot read this file: {error}"), hint)
        })
    }

    /// Parses the file whose path, relative to `iamgate.yaml`, is in this node.
    pub(crate) fn follow(&mut self, reference: &Node) -> Option<(Node, PathBuf)> {
        let name = String::read(reference, self)?;
        let path = self.resolve(&name);
        let node = self.try_open(&path).unwrap_or_else(|error| {
            self.fail(
                reference.span,
                format!("cannot read {}: {error}", self.files.name(&path)),
                "a path is relative to iamgate.yaml",
            )
        })?;
        if self.repeated > MAX_REPEATED_BYTES {
            return self.fail(
                reference.span,
                "too many resources share large files",
                "attach a shared policy to their parent",
            );
        }
        Some((node, path))
    }

    pub(super) fn add_source(&mut self, path: &Path, text: String) -> u32 {
        self.sources.add_named(path, self.files.name(path), text)
    }

    pub(crate) fn resolve(&self, relative: &str) -> PathBuf {
        self.directory.join(relative).components().collect()
    }

    /// Reads and parses a file. The I/O error is the caller's to report; `None` means errors that were reported.
    pub(crate) fn try_open(&mut self, path: &Path) -> io::Result<Option<Node>> {
        let file = match self.opened.get(path) {
            Some(file) => {
                self.repeated += file.and_then(|file| self.sources.get(file)).map_or(0, |source| source.text.len());
                if self.repeated > 2 * MAX_REPEATED_BYTES { None } else { *file }
            }
            None => match decode(&self.files.read(path)?) {
                Ok(text) => Some(self.add_source(path, text)),
                Err(error) => {
                    let at = error.before.len();
                    let file = self.add_source(path, error.before);
                    self.diagnostics.error(Span::new(file, at..at), error.cause.to_string());
                    None
                }
            },
        };
        let node = file.and_then(|file| {
            let known = self.reopened.get(&file).cloned();
            known.or_else(|| Node::parse(self.sources.get(file)?, file, &mut self.diagnostics))
        });
        if self.opened.insert(path.to_owned(), file.filter(|_| node.is_some())).is_some() {
            self.reopened.extend(file.zip(node.clone()));
        }
        Ok(node)
    }

    /// Reports an error, and gives the `None` that stands for it.
    pub(crate) fn fail<T>(&mut self, span: Span, message: impl Into<String>, hint: impl Into<String>) -> Option<T> {
        self.diagnostics.error(span, message).hint(hint);
        None
    }

    /// Joins the keys beside `file` with the file's own.
    fn merge_inline_keys(&mut self, beside: &Node, inside: &Node) -> Option<Node> {
        let Shape::Map(own) = &inside.shape else { return Some(inside.clone()) };
        let mut entries = own.to_vec();
        for (key, value) in beside.entries().iter().filter(|(key, _)| *key.value != *"file") {
            match inside.get(key) {
                None => entries.push((key.clone(), value.clone())),
                Some(other) if other.to_json() == value.to_json() => {}
                Some(other) => {
                    let message =
                        format!("{} is {} here, but {} in the file", key.value, value.describe(), other.describe());
                    return self.fail(value.span, message, "give the file's path alone");
                }
            }
        }
        Some(Node { span: inside.span, shape: Shape::Map(entries.into()) })
    }
}

impl<T: GoogleDocument> Read for Document<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let (value, file) = match (&node.shape, node.get("file").filter(|_| T::MAY_LACK_NAME)) {
            (Shape::Scalar(..), _) => {
                let (inside, path) = reader.follow(node)?;
                if T::MAY_LACK_NAME && inside.get("name").is_none() {
                    let hint = format!("write {{name: NAME, file: {}}}", node.text().unwrap_or_default());
                    return reader.fail(node.span, format!("{} has no name in it", path.display()), hint);
                }
                (Shared::read(&T::reshape(inside), reader)?.0, Some(path))
            }
            (_, Some(reference)) => {
                let (inside, path) = reader.follow(reference)?;
                (Arc::read(&reader.merge_inline_keys(node, &T::reshape(inside))?, reader)?, Some(path))
            }
            _ => (Arc::read(&T::reshape(node.clone()), reader)?, None),
        };
        Some(Self { value, span: node.span, file })
    }

    fn schema() -> Value {
        let path = json!({"type": "string", "description": "A path relative to iamgate.yaml."});
        let named = json!({"type": "object", "required": ["name", "file"], "properties": {"name": {"type": "string"}, "file": path}});
        let wrapped = json!({"type": "object", "required": ["policy"], "properties": {"policy": {"type": "object"}}});
        json!({"anyOf": [path, T::schema(), if T::MAY_LACK_NAME { named } else { wrapped }]})
    }
}

impl<T> std::ops::Deref for Document<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Read + Any + Send + Sync> Read for Shared<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let key = (node.span, TypeId::of::<T>());
        if let Some(known) = reader.shared.get(&key).and_then(|known| Arc::clone(known).downcast().ok()) {
            return Some(Self(known));
        }
        let value = Arc::<T>::read(node, reader)?;
        reader.shared.insert(key, value.clone());
        Some(Self(value))
    }

    fn absent() -> Option<Self> {
        T::absent().map(|value| Self(Arc::new(value)))
    }

    fn schema() -> Value {
        T::schema()
    }
}

impl<T> std::ops::Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// Takes a policy out of the `{"policy": …}` that a request body wraps it in.
pub(super) fn unwrap_policy(node: Node) -> Node {
    let is_envelope = |key: &str| {
        ["policy", "updateMask", "update_mask", "resource"].contains(&key) || super::record::is_comment(key)
    };
    match node.get("policy") {
        Some(inner) if node.entries().iter().all(|(key, _)| is_envelope(key)) => inner.clone(),
        _ => node,
    }
}
