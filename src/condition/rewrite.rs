//! Prepares a checked tree for the interpreter: attributes become variables, IAM's functions
//! become ours, and every read and loop pays into the work budget.

use std::sync::Arc;

use cel::common::ast::{
    CallExpr, ComprehensionExpr, EntryExpr, Expr, IdedEntryExpr, IdedExpr, ListExpr, LiteralValue, MapEntryExpr,
    MapExpr, SelectExpr, operators as op,
};

use super::attribute::enum_of;
use super::pattern::Pattern;
use super::syntax::{dotted_name, for_each_child, is_certificate_binding, is_presence_test, string_literal};
use super::time::Part;
use super::{Attribute, Input, Keys, Scope, TagTest, Test, functions};

pub(super) fn rewrite(tree: &IdedExpr, scope: Scope<'_>) -> (IdedExpr, Vec<Input>, Vec<Arc<Pattern>>) {
    let mut rewriter = Rewriter { scope, variables: Vec::new(), inputs: Vec::new(), patterns: Vec::new() };
    (rewriter.tree(tree), rewriter.inputs, rewriter.patterns)
}

struct Rewriter<'a> {
    scope: Scope<'a>,
    variables: Vec<&'a str>,
    inputs: Vec<Input>,
    patterns: Vec<Arc<Pattern>>,
}

impl<'a> Rewriter<'a> {
    fn tree(&mut self, tree: &'a IdedExpr) -> IdedExpr {
        if let Some(global) = self.global(tree) {
            return global;
        }
        node(match &tree.expr {
            Expr::Ident(name) if self.variables.contains(&name.as_str()) => {
                return call("@read", [node(tree.expr.clone())]);
            }
            Expr::Call(called) => return self.call(called),
            Expr::Comprehension(fold) => Expr::Comprehension(Box::new(self.comprehension(fold))),
            Expr::Select(select) => Expr::Select(SelectExpr {
                operand: Box::new(self.keyed(&select.operand, Some(&select.field))),
                field: select.field.clone(),
                test: select.test,
            }),
            Expr::List(list) => Expr::List(ListExpr::new(list.elements.iter().map(|item| self.tree(item)).collect())),
            Expr::Map(map) => {
                let entries = map.entries.iter().filter_map(|entry| match &entry.expr {
                    EntryExpr::MapEntry(entry) => Some(MapEntryExpr {
                        key: self.tree(&entry.key),
                        value: self.tree(&entry.value),
                        optional: false,
                    }),
                    EntryExpr::StructField(_) => None,
                });
                Expr::Map(MapExpr {
                    entries: entries.map(|entry| IdedEntryExpr { id: 0, expr: EntryExpr::MapEntry(entry) }).collect(),
                })
            }
            other => other.clone(),
        })
    }

    fn global(&mut self, tree: &IdedExpr) -> Option<IdedExpr> {
        let names = dotted_name(tree).filter(|names| !self.variables.contains(&names[0]))?;
        let input = match (Attribute::named(&names), names.as_slice(), self.scope) {
            (Some(attribute), ..) if is_presence_test(tree) => Input::Test(Test::Present(attribute)),
            (Some(attribute), ..) => Input::Attribute(attribute, Keys::All),
            (None, ["levels", name], Scope::AccessLevel { prefix }) => Input::Level([prefix, name].concat()),
            (None, [_, value], _) if enum_of(&names).is_some() => return Some(text(value)),
            _ => return None,
        };
        Some(self.input(input))
    }

    /// Rewrites a map of which only `key` is read, so that no other key is bound or logged.
    fn keyed(&mut self, map: &'a IdedExpr, key: Option<&str>) -> IdedExpr {
        match self.attribute(map).zip(key) {
            Some((attribute, key)) => self.input(Input::Attribute(attribute, Keys::one(key))),
            None => self.tree(map),
        }
    }

    fn call(&mut self, called: &'a CallExpr) -> IdedExpr {
        let name = called.func_name.as_str();
        let namespace = match called.target.as_deref().map(|target| &target.expr) {
            Some(Expr::Ident(name)) if !self.variables.contains(&name.as_str()) => name.as_str(),
            _ => "",
        };
        let literal_at = |index: usize| called.args.get(index).and_then(string_literal);
        match (namespace, name, called.args.as_slice()) {
            ("resource", ..) => {
                let test = TagTest::of_function(name, literal_at(0).unwrap_or_default(), literal_at(1));
                self.input(Input::Test(Test::Tag(Box::new(test))))
            }
            ("api", _, [key, default]) => {
                call("@getAttribute", [self.input(Input::Api), self.tree(key), self.tree(default)])
            }
            ("compute", _, []) => self.input(Input::Test(Test::Present(Attribute::ForwardingRuleScheme))),
            ("compute", _, [schemes]) => call(
                op::IN,
                [self.input(Input::Attribute(Attribute::ForwardingRuleScheme, Keys::All)), self.tree(schemes)],
            ),
            ("device", _, [least]) => call("@versionAtLeast", [self.device_fact("os_version"), self.tree(least)]),
            (_, "versionAtLeast", [least]) => {
                let version = call(op::INDEX, [self.device_fact("chrome"), text("version")]);
                call("@versionAtLeast", [version, self.tree(least)])
            }
            _ if is_certificate_binding(called) => self.device_fact("certificate_binding_state"),
            (_, op::LESS | op::LESS_EQUALS | op::GREATER | op::GREATER_EQUALS, sides)
                if let Some(kind) = sides.iter().find_map(|side| self.enum_of(side)) =>
            {
                call(name, sides.iter().map(|side| call("@rank", [text(kind), self.tree(side)])))
            }
            // The interpreter appends a written list to a macro's result in place, if it sees that list.
            (_, op::ADD, [left, right]) if !matches!(right.expr, Expr::List(_) | Expr::Literal(_)) => {
                call(op::ADD, [self.tree(left), call("@addend", [self.tree(right)])])
            }
            (_, "string", [value]) => call(name, [call("@printed", [self.tree(value)])]),
            (_, _, zone) if Part::of_accessor(name).is_some() => {
                let operands = called.target.as_deref().into_iter().chain(zone).map(|operand| self.tree(operand));
                call(if zone.is_empty() { "@part" } else { "@partIn" }, std::iter::once(text(name)).chain(operands))
            }
            (_, op::IN, [item, within]) => match (literal_at(0), self.attribute(within)) {
                (Some(level), Some(Attribute::AccessLevels)) => self.input(Input::Level(level.to_owned())),
                (key, _) => call(op::IN, [self.tree(item), self.keyed(within, key)]),
            },
            (_, op::INDEX, [map, key]) => call(op::INDEX, [self.keyed(map, literal_at(1)), self.tree(key)]),
            (_, op::LOGICAL_AND | op::LOGICAL_OR, parts) => self.chain(name, parts),
            _ => {
                let target = called.target.as_deref().map(|target| self.tree(target));
                let mut args: Vec<IdedExpr> = called.args.iter().map(|argument| self.tree(argument)).collect();
                if !functions::OVERRIDDEN.contains(&name) {
                    return node(Expr::Call(CallExpr {
                        func_name: name.to_owned(),
                        target: target.map(Box::new),
                        args,
                    }));
                }
                if let ("matches", Some(last)) = (name, args.last_mut())
                    && let Some(pattern) = string_literal(last).and_then(|pattern| Pattern::of_literal(pattern).ok())
                {
                    *last = node(Expr::Ident(format!("@pattern{}", self.patterns.len())));
                    self.patterns.push(Arc::new(pattern));
                }
                call(&format!("@{name}"), target.into_iter().chain(args))
            }
        }
    }

    /// Rewrites a long `&&` or `||` as a balanced tree, since the interpreter takes two operands at a time.
    fn chain(&mut self, operator: &str, parts: &'a [IdedExpr]) -> IdedExpr {
        match parts {
            [] => node(Expr::Literal(LiteralValue::Null)),
            [only] => self.tree(only),
            _ => {
                let (left, right) = parts.split_at(parts.len() / 2);
                call(operator, [self.chain(operator, left), self.chain(operator, right)])
            }
        }
    }

    fn comprehension(&mut self, fold: &'a ComprehensionExpr) -> ComprehensionExpr {
        let cost = node(Expr::Literal(LiteralValue::Int(iteration_cost(&fold.loop_step).into())));
        let iter_range = call("@loop", [self.tree(&fold.iter_range), cost]);
        self.variables.push(&fold.iter_var);
        let loop_step = self.tree(&fold.loop_step);
        self.variables.pop();
        ComprehensionExpr {
            iter_range,
            iter_var: fold.iter_var.clone(),
            iter_var2: None,
            accu_var: fold.accu_var.clone(),
            accu_init: self.tree(&fold.accu_init),
            loop_cond: self.tree(&fold.loop_cond),
            loop_step,
            result: self.tree(&fold.result),
        }
    }

    fn device_fact(&mut self, name: &str) -> IdedExpr {
        call(op::INDEX, [self.input(Input::Attribute(Attribute::Device, Keys::one(name))), text(name)])
    }

    fn enum_of(&self, tree: &IdedExpr) -> Option<&'static str> {
        enum_of(&dotted_name(tree).filter(|names| !self.variables.contains(&names[0]))?)
    }

    fn attribute(&self, tree: &IdedExpr) -> Option<Attribute> {
        let names = dotted_name(tree).filter(|names| !self.variables.contains(&names[0]) && !is_presence_test(tree))?;
        Attribute::named(&names)
    }

    fn input(&mut self, input: Input) -> IdedExpr {
        let index = self.inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        });
        call("@read", [node(Expr::Ident(format!("@{index}")))])
    }
}

/// What one pass over a loop's body costs, apart from the variables it reads.
fn iteration_cost(tree: &IdedExpr) -> i64 {
    let mut total = match &tree.expr {
        Expr::Literal(LiteralValue::String(text)) => functions::text_cost(text.inner().len()),
        Expr::Literal(LiteralValue::Bytes(bytes)) => functions::text_cost(bytes.inner().len()),
        _ => 1,
    };
    for_each_child(tree, &mut |child| total += iteration_cost(child));
    total
}

/// A tree node without an id, so that equal statements are equal trees.
fn node(expr: Expr) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

fn text(value: &str) -> IdedExpr {
    node(Expr::Literal(LiteralValue::String(value.to_owned().into())))
}

fn call(name: &str, args: impl IntoIterator<Item = IdedExpr>) -> IdedExpr {
    node(Expr::Call(CallExpr { func_name: name.to_owned(), target: None, args: args.into_iter().collect() }))
}
