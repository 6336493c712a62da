//! Parsing within limits, and finding things again in the text, since the parser keeps no positions.

use std::ops::Range;

use cel::common::ast::{CallExpr, EntryExpr, Expr, IdedExpr, LiteralValue};
use cel::parser::pratt_parser::{Lexer, PrattParser, Token, TokenKind};

use super::CompileError;

const MAX_EXPRESSION_BYTES: usize = 64 * 1024;
const MAX_DEPTH: usize = 64;
/// The limit on the depth estimated from tokens, which overshoots but keeps the parser's recursion safe.
const MAX_ESTIMATED_DEPTH: usize = 8 * MAX_DEPTH;

pub(super) fn parse(text: &str) -> Result<IdedExpr, CompileError> {
    let whole =
        |message: &str, hint: &str| CompileError { message: message.into(), hint: Some(hint.into()), span: 0..0 };
    let too_deep = || whole("the expression is nested more than 64 levels deep", "split it over several bindings");
    if text.len() > MAX_EXPRESSION_BYTES {
        return Err(whole("the expression is longer than 64 KiB", "split it over several bindings"));
    }
    if tokens(text).next().is_none() {
        return Err(whole("the expression is empty", "write a test, such as request.path.startsWith('/docs/')"));
    }
    if !is_shallow(text) {
        return Err(too_deep());
    }
    let parser = PrattParser::new().enable_variadic_operator_asts(true);
    let tree = parser.parse(text).map_err(|errors| match errors.errors.iter().find(|error| error.pos.0 > 0) {
        Some(error) => syntax_error(text, error),
        None => too_deep(),
    })?;
    if depth(&tree) > MAX_DEPTH { Err(too_deep()) } else { Ok(tree) }
}

fn syntax_error(text: &str, error: &cel::ParseError) -> CompileError {
    let (line, column) = (error.pos.0.unsigned_abs(), error.pos.1.unsigned_abs());
    let line_start: usize = text.split_inclusive('\n').take(line - 1).map(str::len).sum();
    let start = text.floor_char_boundary(line_start + column.saturating_sub(1));
    let rest = text.get(start..).unwrap_or_default();
    let hint = match rest.chars().next() {
        None => "the expression ends too early",
        Some('=') => "compare with ==",
        Some('&' | '|') => "write && or ||, with a test on each side",
        Some('‘' | '’' | '“' | '”') => "use straight quotes",
        _ => "check the quotes and brackets, and join tests with && or ||",
    };
    let cause = error.msg.trim_start_matches("Syntax error: ").replace("<EOF>", "the end");
    let length = tokens(rest).next().map_or(0, |token| token.end);
    CompileError { message: format!("syntax error: {cause}"), hint: Some(hint.into()), span: start..start + length }
}

pub(crate) fn tokens(text: &str) -> impl Iterator<Item = Token> {
    let mut lexer = Lexer::new(text);
    std::iter::repeat_with(move || lexer.lex())
        .take(text.len() + 1)
        .take_while(|token| token.kind != TokenKind::TokEnd)
        .filter(|token| !matches!(token.kind, TokenKind::TokWhitespace | TokenKind::TokComment))
        // The lexer takes a character that it does not know one byte at a time.
        .map(|token| Token {
            start: text.floor_char_boundary(token.start),
            end: text.ceil_char_boundary(token.end),
            ..token
        })
}

fn bracket_step(token: &Token) -> isize {
    match token.kind {
        TokenKind::TokLeftParen | TokenKind::TokLeftBracket | TokenKind::TokLeftBrace => 1,
        TokenKind::TokRightParen | TokenKind::TokRightBracket | TokenKind::TokRightBrace => -1,
        _ => 0,
    }
}

/// Whether the text is safe to parse. The parser builds `a.a.a…` in a loop, but copies and drops it by recursion.
fn is_shallow(text: &str) -> bool {
    #[derive(Default)]
    struct Level {
        operators: usize,
        conditionals: usize,
        deepest_bracket: usize,
        deepest: usize,
    }
    use TokenKind as Kind;
    let mut outer: Vec<Level> = Vec::new();
    let mut level = Level::default();
    for token in tokens(text) {
        match (bracket_step(&token), token.kind) {
            (1, _) => {
                level.operators += 1;
                outer.push(std::mem::take(&mut level));
            }
            (-1, _) => {
                let inner = level.deepest;
                level = outer.pop().unwrap_or(level);
                level.deepest_bracket = level.deepest_bracket.max(inner);
            }
            (_, Kind::TokComma) => level = Level { deepest: level.deepest, ..Level::default() },
            (_, Kind::TokLogicalAnd | Kind::TokLogicalOr) => (level.operators, level.deepest_bracket) = (0, 0),
            (_, Kind::TokQuestion) => level.conditionals += 1,
            (_, Kind::TokIdent | Kind::TokString | Kind::TokInt | Kind::TokColon) => {}
            _ => level.operators += 1,
        }
        level.deepest = level.deepest.max(level.operators + level.conditionals + level.deepest_bracket);
        if outer.len() > MAX_DEPTH || level.deepest > MAX_ESTIMATED_DEPTH {
            return false;
        }
    }
    true
}

/// Levels of operators; a leaf has none.
fn depth(tree: &IdedExpr) -> usize {
    let mut deepest = 0;
    for_each_child(tree, &mut |child| deepest = deepest.max(1 + depth(child)));
    deepest
}

pub(super) fn for_each_child<'a>(tree: &'a IdedExpr, visit: &mut dyn FnMut(&'a IdedExpr)) {
    match &tree.expr {
        Expr::Call(call) => call.target.as_deref().into_iter().chain(&call.args).for_each(visit),
        Expr::Comprehension(fold) => [&fold.iter_range, &fold.loop_step].into_iter().for_each(visit),
        Expr::List(list) => list.elements.iter().for_each(visit),
        Expr::Select(select) => visit(&select.operand),
        Expr::Map(map) => {
            for entry in &map.entries {
                if let EntryExpr::MapEntry(entry) = &entry.expr {
                    visit(&entry.key);
                    visit(&entry.value);
                }
            }
        }
        Expr::Ident(_) | Expr::Literal(_) | Expr::Struct(_) | Expr::Unspecified => {}
    }
}

pub(super) fn has_node(tree: &IdedExpr, wanted: &dyn Fn(&IdedExpr) -> bool) -> bool {
    let mut found = wanted(tree);
    for_each_child(tree, &mut |child| found = found || has_node(child, wanted));
    found
}

pub(super) fn string_literal(tree: &IdedExpr) -> Option<&str> {
    match &tree.expr {
        Expr::Literal(LiteralValue::String(text)) => Some(text.inner()),
        _ => None,
    }
}

/// `request.auth.claims` as its names. `has(a.b)` reads as `a.b`.
pub(super) fn dotted_name(tree: &IdedExpr) -> Option<smallvec::SmallVec<[&str; 4]>> {
    match &tree.expr {
        Expr::Ident(name) => Some(smallvec::smallvec![name.as_str()]),
        Expr::Select(select) if !is_presence_test(&select.operand) => {
            let mut names = dotted_name(&select.operand)?;
            names.push(&select.field);
            Some(names)
        }
        _ => None,
    }
}

pub(super) fn is_presence_test(tree: &IdedExpr) -> bool {
    matches!(&tree.expr, Expr::Select(select) if select.test)
}

/// Whether it is `certificateBindingState(origin, device)`, the one way in which that is called.
pub(super) fn is_certificate_binding(call: &CallExpr) -> bool {
    let is = |tree: &IdedExpr, wanted: &str| matches!(&tree.expr, Expr::Ident(name) if name == wanted);
    call.func_name == "certificateBindingState"
        && call.target.is_none()
        && matches!(call.args.as_slice(), [origin, device] if is(origin, "origin") && is(device, "device"))
}

/// What to point at in a statement.
#[derive(Clone, Copy)]
pub(super) enum Needle<'a> {
    Statement,
    Token(&'a str),
    /// A string that holds this text.
    Literal(&'a str),
}

/// The first token within `statement` that the needle names.
pub(super) fn find(text: &str, statement: Range<usize>, needle: Needle<'_>) -> Range<usize> {
    let is_match = |token: &Token| {
        let token_text = text.get(token.start..token.end).unwrap_or_default();
        match needle {
            Needle::Statement => false,
            Needle::Token(wanted) => token_text == wanted,
            Needle::Literal(wanted) => token.kind == TokenKind::TokString && token_text.contains(wanted),
        }
    };
    let found = tokens(text).filter(|token| statement.contains(&token.start)).find(is_match);
    found.map_or(statement, |token| token.start..token.end)
}

/// How many of `&&`, `||` and `!` the text has.
pub(crate) fn logical_operators(text: &str) -> usize {
    use TokenKind::{TokExclamation, TokLogicalAnd, TokLogicalOr};
    tokens(text).filter(|token| matches!(token.kind, TokLogicalAnd | TokLogicalOr | TokExclamation)).count()
}

/// How many macros and calls of `matches` the text has: what can make a short condition costly.
pub(crate) fn loops_and_patterns(text: &str) -> usize {
    const COSTLY: [&str; 7] = ["matches", "all", "exists", "exists_one", "existsOne", "map", "filter"];
    tokens(text).filter(|token| text.get(token.start..token.end).is_some_and(|name| COSTLY.contains(&name))).count()
}

/// The names in the text outside strings, with the bytes of each: `request.path.startsWith`, `has`.
pub(crate) fn names(text: &str) -> Vec<(String, Range<usize>)> {
    let mut names: Vec<(String, Range<usize>)> = Vec::new();
    let mut before = [TokenKind::TokEnd; 2];
    for token in tokens(text) {
        if token.kind == TokenKind::TokIdent {
            let name = text.get(token.start..token.end).unwrap_or_default();
            match names.last_mut().filter(|_| before == [TokenKind::TokIdent, TokenKind::TokDot]) {
                Some((dotted, span)) => {
                    dotted.extend([".", name]);
                    span.end = token.end;
                }
                None => names.push((name.to_owned(), token.start..token.end)),
            }
        }
        before = [before[1], token.kind];
    }
    names
}

/// The bytes of each statement. It cuts the text at the same `&&`, `||` and `!` as lowering cuts the tree.
pub(crate) fn statement_spans(text: &str) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    split(&tokens(text).collect::<Vec<_>>(), &mut spans);
    spans
}

fn split(tokens: &[Token], spans: &mut Vec<Range<usize>>) {
    use TokenKind as Kind;
    let (Some(first), Some(last)) = (tokens.first(), tokens.last()) else { return };
    let mut level = 0;
    let mut outermost = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        if level == 0 {
            outermost.push((index, token.kind));
        }
        level += bracket_step(token);
    }
    let has = |wanted: Kind| outermost.iter().any(|(_, kind)| *kind == wanted);
    let joiner = [Kind::TokLogicalOr, Kind::TokLogicalAnd].into_iter().find(|kind| has(*kind));
    let is_operand = |kind: Kind| {
        matches!(
            kind,
            Kind::TokExclamation | Kind::TokDot | Kind::TokIdent | Kind::TokString | Kind::TokTrue | Kind::TokFalse
        ) || matches!(kind, Kind::TokLeftParen | Kind::TokLeftBracket | Kind::TokLeftBrace)
    };
    if let Some(joiner) = joiner.filter(|_| !has(Kind::TokQuestion)) {
        let mut start = 0;
        for end in outermost.iter().filter(|(_, kind)| *kind == joiner).map(|(index, _)| *index).chain([tokens.len()]) {
            split(&tokens[start..end], spans);
            start = end + 1;
        }
    } else if first.kind == Kind::TokExclamation && outermost.iter().all(|(_, kind)| is_operand(*kind)) {
        split(&tokens[1..], spans);
    } else if let ([(_, Kind::TokLeftParen)], [_, inner @ .., _]) = (outermost.as_slice(), tokens) {
        split(inner, spans);
    } else {
        spans.push(first.start..last.end);
    }
}
