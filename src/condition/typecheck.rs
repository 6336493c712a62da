//! The type checker that `cel` lacks: names, operand types, places and literals.

use cel::common::ast::{CallExpr, ComprehensionExpr, Expr, IdedExpr, LiteralValue, SelectExpr, operators as op};

use super::attribute::enum_of;
use super::json::MAX_EXACT_INTEGER;
use super::pattern::{Pattern, PatternError};
use super::signatures::{self, FUNCTIONS, NAMESPACED, TYPE_NAMES, Type};
use super::syntax::{self, Needle, dotted_name, for_each_child, has_node, string_literal};
use super::time::{Part, Zone};
use super::{Attribute, CompileError, Scope, literal, version_of};

/// The limit on errors for one condition. Locating each costs a pass over the text.
const MAX_REPORTED_ERRORS: usize = 20;

/// Type-checks a condition. Returns its warnings and compiled patterns, or else its errors.
pub(super) fn check(
    text: &str,
    tree: &IdedExpr,
    scope: Scope<'_>,
) -> Result<(Vec<CompileError>, Vec<Pattern>), Vec<CompileError>> {
    let (variables, errors, warnings, patterns) = Default::default();
    let mut checker = Checker { text, scope, statement: 0, variables, errors, warnings, patterns };
    checker.logic(tree);
    if checker.errors.is_empty() { Ok((checker.warnings, checker.patterns)) } else { Err(checker.errors) }
}

struct Checker<'a> {
    text: &'a str,
    scope: Scope<'a>,
    /// Which statement is being checked, to find it again in the text.
    statement: usize,
    variables: Vec<(&'a str, Type)>,
    errors: Vec<CompileError>,
    warnings: Vec<CompileError>,
    patterns: Vec<Pattern>,
}

impl<'a> Checker<'a> {
    fn logic(&mut self, tree: &'a IdedExpr) {
        match &tree.expr {
            Expr::Call(call)
                if matches!(call.func_name.as_str(), op::LOGICAL_AND | op::LOGICAL_OR | op::LOGICAL_NOT) =>
            {
                call.args.iter().for_each(|part| self.logic(part));
            }
            _ => {
                let found = self.type_of(tree);
                if !found.fits(&Type::Bool) {
                    self.report(
                        Needle::Statement,
                        format!("this gives {found}, where true or false is needed"),
                        "compare it with something",
                    );
                }
                if has_node(tree, &is_inexact_integer) && has_node(tree, &is_claims) {
                    let message = "a claim that is an integer past 2^53 cannot be evaluated".into();
                    self.warn(Needle::Statement, message, "have the issuer send it as a string");
                }
                self.statement += 1;
            }
        }
    }

    fn type_of(&mut self, tree: &'a IdedExpr) -> Type {
        match &tree.expr {
            Expr::Literal(value) => match value {
                LiteralValue::Boolean(_) => Type::Bool,
                LiteralValue::Bytes(_) => Type::Bytes,
                LiteralValue::Double(_) => Type::Double,
                LiteralValue::Int(_) => Type::Int,
                LiteralValue::Null => Type::Null,
                LiteralValue::String(_) => Type::String,
                LiteralValue::UInt(_) => Type::Uint,
            },
            Expr::Ident(name) => match self.variables.iter().rfind(|(variable, _)| variable == name) {
                Some((_, found)) => found.clone(),
                None if TYPE_NAMES.contains(&name.as_str()) => Type::Kind,
                None => self.global(&[name]),
            },
            Expr::Select(select) => self.select(tree, select),
            Expr::Call(call) => self.call(call),
            Expr::Comprehension(fold) => self.comprehension(fold),
            Expr::List(list) => {
                let items = list.elements.iter().map(|item| self.type_of(item)).reduce(Type::common);
                Type::List(Box::new(items.unwrap_or(Type::Dynamic)))
            }
            Expr::Map(_) => {
                for_each_child(tree, &mut |child| drop(self.type_of(child)));
                Type::Map(Box::new(Type::Dynamic))
            }
            Expr::Struct(_) | Expr::Unspecified => self.report(
                Needle::Token("{"),
                "a condition cannot build a message".into(),
                "a map is written {'key': value}",
            ),
        }
    }

    fn select(&mut self, tree: &'a IdedExpr, select: &'a SelectExpr) -> Type {
        let names = dotted_name(tree).filter(|names| self.is_global(names[0]));
        let selected = match names {
            Some(names) if !(1..names.len()).any(|length| Attribute::named(&names[..length]).is_some()) => {
                let found = self.global(&names);
                if select.test && found != Type::Dynamic && Attribute::named(&names).is_none() {
                    self.report(
                        Needle::Token("has"),
                        "has() tests an attribute or a key".into(),
                        "test the value itself",
                    );
                }
                found
            }
            _ => match self.type_of(&select.operand) {
                Type::Map(value) => *value,
                Type::Dynamic => Type::Dynamic,
                other => {
                    let field = select.field.as_str();
                    self.report(
                        Needle::Token(field),
                        format!("{other} has no field {field:?}"),
                        "a function needs its brackets: name(…)",
                    )
                }
            },
        };
        if select.test { Type::Bool } else { selected }
    }

    fn global(&mut self, names: &[&str]) -> Type {
        let attribute = Attribute::named(names);
        let in_level = matches!(self.scope, Scope::AccessLevel { .. });
        let (found, is_readable) = match (attribute, names) {
            (Some(attribute), _) => (Type::of(attribute), attribute.is_readable_in(self.scope)),
            (None, ["levels", _]) => (Type::Bool, in_level),
            _ if enum_of(names).is_some() => (Type::String, in_level),
            _ => {
                let source_name = names.join(".");
                let is_known = |length: &usize| {
                    Attribute::names().any(|name| name.split('.').take(*length).eq(names[..*length].iter().copied()))
                };
                let offending_token =
                    names[(1..=names.len()).find(|length| !is_known(length)).unwrap_or(names.len()) - 1];
                let hint = suggest(&source_name, Attribute::names())
                    .unwrap_or("text needs quotes; docs/conditions.md lists the attributes".into());
                return self.report(
                    Needle::Token(offending_token),
                    format!("there is no attribute {source_name:?}"),
                    hint,
                );
            }
        };
        if is_readable { found } else { self.out_of_scope(names[0], &names.join(".")) }
    }

    fn call(&mut self, call: &'a CallExpr) -> Type {
        let source_name = call.func_name.as_str();
        let target_names = call.target.as_deref().and_then(dotted_name).filter(|names| self.is_global(names[0]));
        let namespace = match target_names.as_deref() {
            Some(&[name @ ("resource" | "api" | "compute" | "device")]) => Some(name),
            Some(["device", "chrome"]) if source_name == "versionAtLeast" => Some("device.chrome"),
            _ => None,
        };
        if syntax::is_certificate_binding(call) && self.is_global("origin") && self.is_global("device") {
            let in_level = matches!(self.scope, Scope::AccessLevel { .. });
            return if in_level { Type::String } else { self.out_of_scope(source_name, source_name) };
        }
        let qualified = namespace.map(|namespace| format!("{namespace}.{source_name}"));
        let name = qualified.as_deref().unwrap_or(source_name);
        let target = call.target.as_deref().filter(|_| namespace.is_none());
        let operands: smallvec::SmallVec<[Type; 3]> =
            target.into_iter().chain(&call.args).map(|operand| self.type_of(operand)).collect();

        let is_operator = !source_name.starts_with(|first: char| first.is_alphabetic());
        let is_known = match (namespace, target) {
            (Some(_), _) => NAMESPACED.contains(&name),
            (None, Some(_)) => signatures::methods().any(|method| method == name),
            (None, None) => is_operator || FUNCTIONS.contains(&name),
        };
        if !is_known {
            let hint =
                suggest(name, signatures::methods().chain(FUNCTIONS).chain(NAMESPACED).filter(|known| *known != name));
            let hint = hint.unwrap_or("docs/conditions.md lists the functions and how each is called".into());
            return self.report(Needle::Token(source_name), format!("there is no function {name:?} here"), hint);
        }
        if let Some(namespace) = namespace {
            let is_readable = match self.scope {
                Scope::RoleBinding => !namespace.starts_with("device"),
                Scope::DenyRule => namespace == "resource",
                Scope::BoundaryBinding => false,
                Scope::AccessLevel { .. } => namespace.starts_with("device"),
            };
            if !is_readable {
                return self.out_of_scope(namespace, name);
            }
        }
        let Some(result) = signatures::result(name, &operands) else {
            return self.type_mismatch(name, source_name, &operands);
        };
        self.check_literals(name, call);
        result
    }

    fn comprehension(&mut self, fold: &'a ComprehensionExpr) -> Type {
        let item = match self.type_of(&fold.iter_range) {
            Type::List(item) => *item,
            Type::Map(_) | Type::Dynamic => Type::Dynamic,
            other => self.report(
                Needle::Statement,
                format!("cannot iterate over {other}"),
                "all, exists, map and filter take a list or a map",
            ),
        };
        let accumulator = self.type_of(&fold.accu_init);
        self.variables.extend([(fold.accu_var.as_str(), accumulator), (fold.iter_var.as_str(), item)]);
        self.type_of(&fold.loop_step);
        let result = self.type_of(&fold.result);
        self.variables.truncate(self.variables.len() - 2);
        result
    }

    fn check_literals(&mut self, name: &str, call: &CallExpr) {
        let Some(last) = call.args.last() else { return };
        if name.starts_with("resource.") && call.args.iter().any(|argument| string_literal(argument).is_none()) {
            self.report(
                Needle::Token(&call.func_name),
                format!("{name} takes quoted strings"),
                "write the key and the value out, so that they can be checked",
            );
        }
        if name == "inIpRange" {
            let ranges =
                if let Expr::List(list) = &last.expr { list.elements.as_slice() } else { std::slice::from_ref(last) };
            for text in ranges.iter().filter_map(string_literal) {
                if let Err(cause) = literal::network(text) {
                    self.report(Needle::Literal(text), cause, "write a network such as '192.0.2.0/24'");
                }
            }
        }
        let Some(text) = string_literal(last) else { return };
        let (kind, hint): (&str, String) = match name {
            "timestamp" | "duration"
                if !literal::is_cel_spelling(text)
                    && (crate::request::parse_time(text).is_some() || literal::duration(text).is_some()) =>
            {
                let message = format!("CEL does not read the {name} {text:?}, so it cannot be evaluated");
                return self.warn(Needle::Literal(text), message, "write T before the hour, a plain - and `us` for µs");
            }
            "timestamp" if literal::timestamp(text).is_none() => {
                ("timestamp", "write it like '2030-01-31T09:00:00Z', or use date('2030-01-31')".into())
            }
            "date" if literal::date(text).is_none() => ("date", "write it like '2030-01-31'".into()),
            "duration" if literal::duration(text).is_none() => {
                ("duration", "write it like '90s' or '1h30m'; there is no unit for days".into())
            }
            "extract" if literal::template(text).is_none() => {
                ("template", "it needs exactly one {name}, as in 'buckets/{name}/'".into())
            }
            "device.versionAtLeast" | "device.chrome.versionAtLeast" if version_of(text).is_none() => {
                ("version", "write it like '14.2.1'".into())
            }
            "matches" => match Pattern::of_literal(text) {
                Ok(pattern) => return self.patterns.push(pattern),
                Err(PatternError::Invalid(cause)) => ("regular expression", cause),
                Err(error) => {
                    let message = format!("this pattern cannot be evaluated: {error}");
                    return self.warn(Needle::Literal(text), message, "CEL's patterns are in RE2's syntax");
                }
            },
            _ if Part::of_accessor(name).is_some() && Zone::parse(text).is_none() => {
                let nearest = suggest(text, chrono_tz::TZ_VARIANTS.iter().map(|zone| zone.name()));
                ("time zone", nearest.unwrap_or("write a name like 'Europe/Berlin' or an offset like '+05:30'".into()))
            }
            _ => return,
        };
        self.report(Needle::Literal(text), format!("{text:?} is not a valid {kind}"), hint);
    }

    fn type_mismatch(&mut self, name: &str, source_name: &str, operands: &[Type]) -> Type {
        let symbol = match source_name {
            op::CONDITIONAL => "?",
            op::INDEX => "[",
            _ => source_name.trim_matches(['_', '@']),
        };
        let mentions = |wanted: Type| {
            operands.iter().any(|operand| *operand == wanted || *operand == Type::List(Box::new(wanted.clone())))
        };
        let hint = match (mentions(Type::String), mentions(Type::Int), mentions(Type::Timestamp)) {
            (true, _, true) => "wrap the text in timestamp(…)",
            (true, true, _) => "a number is written without quotes, and text with them",
            _ => "docs/conditions.md gives the types of each attribute and function",
        };
        let given = operands.iter().map(Type::to_string).collect::<Vec<_>>().join(" and ");
        let subject = if symbol == source_name { name } else { symbol };
        let given = if given.is_empty() { "nothing" } else { &given };
        self.report(Needle::Token(symbol), format!("`{subject}` cannot be applied to {given}"), hint)
    }

    fn out_of_scope(&mut self, needle: &str, name: &str) -> Type {
        let (scope, hint) = match self.scope {
            Scope::RoleBinding => (
                "this condition",
                "principal.* belongs in boundary bindings; device.*, levels.* and enums in custom access levels",
            ),
            Scope::DenyRule => (
                "a deny rule",
                "deny rules read only tags, as at Google, unless iamgate.yaml sets `denyConditions: any`",
            ),
            Scope::BoundaryBinding => ("a boundary binding", "it may read principal.type and principal.subject"),
            Scope::AccessLevel { .. } => {
                ("an access level", "it may read origin.*, device.*, levels.*, request.time and the caller's claims")
            }
        };
        self.report(Needle::Token(needle), format!("{scope} cannot read {name}"), hint)
    }

    fn is_global(&self, name: &str) -> bool {
        self.variables.iter().all(|(variable, _)| *variable != name)
    }

    fn report(&mut self, needle: Needle<'_>, message: String, hint: impl Into<String>) -> Type {
        if self.errors.len() < MAX_REPORTED_ERRORS {
            self.errors.push(self.locate(needle, message, hint.into()));
        }
        Type::Dynamic
    }

    fn warn(&mut self, needle: Needle<'_>, message: String, hint: &str) {
        if self.warnings.len() < MAX_REPORTED_ERRORS {
            self.warnings.push(self.locate(needle, message, hint.into()));
        }
    }

    fn locate(&self, needle: Needle<'_>, message: String, hint: String) -> CompileError {
        let statement = syntax::statement_spans(self.text).get(self.statement).cloned().unwrap_or(0..self.text.len());
        CompileError { message, hint: Some(hint), span: syntax::find(self.text, statement, needle) }
    }
}

fn is_inexact_integer(tree: &IdedExpr) -> bool {
    match &tree.expr {
        Expr::Literal(LiteralValue::Int(value)) => value.inner().unsigned_abs() > MAX_EXACT_INTEGER,
        Expr::Literal(LiteralValue::UInt(value)) => *value.inner() > MAX_EXACT_INTEGER,
        _ => false,
    }
}

fn is_claims(tree: &IdedExpr) -> bool {
    dotted_name(tree).is_some_and(|names| Attribute::named(&names) == Some(Attribute::Claims))
}

fn suggest<'a>(source_name: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let close = known.filter(|name| name.len().abs_diff(source_name.len()) <= 3);
    let (distance, nearest) = close.map(|name| (strsim::osa_distance(source_name, name), name)).min()?;
    (distance <= 3.min(source_name.len() / 2)).then(|| format!("did you mean {nearest}?"))
}
