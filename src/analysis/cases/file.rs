//! Files of cases. Whatever could make a case pass without testing what its author meant is an error.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Case, Expectation, Invariant, Suite};
use crate::condition::{Condition, Scope};
use crate::engine::Reason;
use crate::policy::record::{field, find_keys, record};
use crate::policy::{Files, Node, Read, Reader, Report, Span, Spanned, Verbatim};
use crate::request::{Millis, RequestFields};

const SHAPE_HINT: &str = "write a list of {name, request, expect}; `iamgate test --help` shows one";
const FIELDS_HINT: &str = "`iamgate check --help` describes each field of a request";

record! {
    /// One request, and the verdict that it should get.
    VerdictCase "a test case" {
        name: String,
        request: Spanned<Request>,
        expect: Spanned<String>,
        reason: Option<Spanned<String>>,
    }
}

record! {
    /// What must never happen.
    NeverCase "a test case with `never`" {
        name: String,
        never: Never,
    }
}

enum WrittenCase {
    Verdict(Box<VerdictCase>),
    Never(Box<NeverCase>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Request(RequestFields);

#[derive(Clone, Debug, Default)]
pub(crate) struct Never(Invariant);

/// Reads files of cases. `now` is the time of each request that gives none.
pub(crate) fn read(paths: &[PathBuf], files: &mut dyn Files, now: Millis) -> Result<Suite, Report> {
    let mut reader = Reader::new(files, Path::new(""));
    let mut cases = Vec::new();
    for path in paths {
        let written = read_file(path, &mut reader).unwrap_or_default();
        cases.extend(written.into_iter().filter_map(|case| case.resolve(now, &mut reader)));
    }
    let Reader { sources, diagnostics, .. } = reader;
    if diagnostics.has_errors() { Err(diagnostics.into_report(sources)) } else { Ok(Suite { cases, sources, now }) }
}

fn read_file(path: &Path, reader: &mut Reader<'_>) -> Option<Vec<WrittenCase>> {
    let root = reader.try_open(path).unwrap_or_else(|error| {
        let file = reader.sources.add(path, String::new());
        reader.fail(Span::new(file, 0..0), format!("cannot read this file: {error}"), "name each file of cases")
    })?;
    match root.items() {
        Some(cases) if !cases.is_empty() => Vec::read(&root, reader),
        Some(_) => reader.fail(root.span, "the file has no test cases", SHAPE_HINT),
        None => reader.fail(root.span, "this is not a list of test cases", SHAPE_HINT),
    }
}

impl Read for WrittenCase {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match node.entries().iter().any(|(key, _)| *key.value == *"never") {
            true => NeverCase::read(node, reader).map(Box::new).map(Self::Never),
            false => VerdictCase::read(node, reader).map(Box::new).map(Self::Verdict),
        }
    }

    fn schema() -> Value {
        json!({"oneOf": [VerdictCase::schema(), NeverCase::schema()]})
    }
}

impl WrittenCase {
    fn resolve(self, now: Millis, reader: &mut Reader<'_>) -> Option<Case> {
        Some(match self {
            Self::Verdict(case) => {
                Case { expectation: case.expectation(now, reader)?, name: case.name, span: case.span }
            }
            Self::Never(case) => {
                Case { expectation: Expectation::Never(Box::new(case.never.0)), name: case.name, span: case.span }
            }
        })
    }
}

impl VerdictCase {
    fn expectation(&self, now: Millis, reader: &mut Reader<'_>) -> Option<Expectation> {
        let expect = &self.expect;
        let allow = match expect.to_ascii_lowercase().as_str() {
            "allow" => true,
            "deny" => false,
            _ => {
                return reader.fail(expect.span, format!("{:?} is not a verdict", expect.value), "write allow or deny");
            }
        };
        let reason = match &self.reason {
            Some(written) => Some(reason(written, allow, reader)?),
            None => None,
        };
        match self.request.0.to_access(now) {
            Ok(request) => Some(Expectation::Verdict { request: Box::new(request), allow, reason }),
            Err(cause) => reader.fail(self.request.span, cause, FIELDS_HINT),
        }
    }
}

impl Read for Never {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        const NOUN: &str = "`never`";
        let [resource, principals, except, condition] =
            find_keys(node, NOUN, ["resource", "principals", "except", "where"], reader)?;
        let resource = field(resource, "resource", node, NOUN, reader);
        let principals = field(principals, "principals", node, NOUN, reader);
        let except = field(except, "except", node, NOUN, reader);
        let condition = match field::<Option<Verbatim>>(condition, "where", node, NOUN, reader)? {
            Some(written) => Some(restriction(&written, reader)?),
            None => None,
        };
        Some(Self(Invariant { resource: resource?, principals: principals?, except: except?, condition }))
    }

    fn schema() -> Value {
        json!({"type": "object"})
    }
}

fn restriction(written: &Verbatim, reader: &mut Reader<'_>) -> Option<Condition> {
    let errors = match Condition::compile(&written.text, Scope::RoleBinding) {
        Ok(condition) => return Some(condition.restricting(Scope::RoleBinding)),
        Err(errors) => errors,
    };
    for error in errors {
        reader.diagnostics.error(reader.sources.within(written, error.span), error.message).hint = error.hint;
    }
    None
}

fn reason(written: &Spanned<String>, expects_allow: bool, reader: &mut Reader<'_>) -> Option<Reason> {
    let fitting = Reason::ALL.into_iter().filter(|reason| (*reason == Reason::Granted) == expects_allow);
    fitting.clone().find(|reason| reason.as_str().eq_ignore_ascii_case(written)).or_else(|| {
        let verdict = if expects_allow { "allow" } else { "deny" };
        let hint = format!("write one of {}", fitting.map(Reason::as_str).collect::<Vec<_>>().join(", "));
        reader.fail(written.span, format!("{:?} is not a reason to {verdict}", written.value), hint)
    })
}

impl Read for Request {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let mut whole = Value::read(node, reader)?;
        let mut is_valid = true;
        // Each field is tried alone, so that a mistake has a place.
        for (key, value) in node.entries() {
            let field = &mut whole[&*key.value];
            if *key.value == *"headers" {
                // YAML would make a number of `x-api-version: 2`.
                let texts = value.entries().iter().filter_map(|(name, value)| Some((name, value.text()?)));
                texts.for_each(|(name, text)| field[&*name.value] = text.into());
            }
            if let Some(cause) = field_error(key, field, reader) {
                reader.diagnostics.error(key.span, cause).hint(FIELDS_HINT);
                is_valid = false;
            }
        }
        if !is_valid {
            return None;
        }
        RequestFields::from_json(&whole)
            .map_or_else(|cause| reader.fail(node.span, cause, FIELDS_HINT), |read| Some(Self(read)))
    }

    fn schema() -> Value {
        json!({"type": "object"})
    }
}

fn field_error(key: &Spanned<std::rc::Rc<str>>, value: &Value, reader: &Reader<'_>) -> Option<String> {
    let name = &*key.value;
    if value.is_null() {
        // `principal:` with its value lost would test an anonymous caller, who is denied for another cause.
        let after = reader.sources.get(key.span.file)?.text.get(key.span.bytes().end..)?;
        let after = after.trim_start_matches([':', ' ', '\t', '\n']);
        if !(after.starts_with("null") || after.starts_with('~')) {
            return Some(format!("{name:?} has no value; give it one or remove it"));
        }
    }
    match RequestFields::from_json(&json!({name: value})) {
        // A path makes sense only beside its host.
        Ok(alone) if alone.path.is_some() => None,
        Ok(alone) => alone.to_access(0).err(),
        Err(cause) => Some(cause),
    }
}
