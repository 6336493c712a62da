//! The YAML scanner's input, with a bound on how far the scanner reads ahead.
//!
//! A `[…]` or `{…}` that stands where a key could is held whole, at about 100 bytes a token, until the scanner has
//! seen whether a colon follows. No event comes out meanwhile, so only the input can stop it.

use std::cell::Cell;

use saphyr_parser::input::SkipTabs;
use saphyr_parser::{Input, StrInput};

const MAX_HELD_TOKENS: usize = if cfg!(test) { 100_000 } else { 8_000_000 };
/// The scanner reserves this much for each plain scalar, on top of its 32 bytes if it is more than that.
const BUFFER_CHARS: usize = 24;

/// The tokens that the scanner has made since the last event.
#[derive(Default)]
pub(super) struct Lookahead {
    tokens: Cell<usize>,
    /// A bit for each open bracket, the innermost lowest: whether it is a list's.
    lists: Cell<u128>,
}

/// Text that ends early once the lookahead is too long.
pub(super) struct BoundedInput<'a> {
    pub text: StrInput<'a>,
    pub lookahead: &'a Lookahead,
}

impl Lookahead {
    pub(super) fn is_too_long(&self) -> bool {
        self.tokens.get() > MAX_HELD_TOKENS
    }

    pub(super) fn reset(&self) {
        self.tokens.set(0);
    }

    fn count_token(&self, first: char) {
        let lists = self.lists.get();
        let mut tokens = 1;
        match first {
            '[' | '{' => self.lists.set(lists << 1 | u128::from(first == '[')),
            ']' | '}' => self.lists.set(lists >> 1),
            // A pair also gets a token before its key, and in a list a map around it.
            ':' | '?' => tokens = if lists & 1 == 1 { 4 } else { 2 },
            _ => {}
        }
        self.tokens.update(|held| held + tokens);
    }
}

macro_rules! forward {
    ($(fn $name:ident(&mut self $(, $argument:ident: $kind:ty)*) -> $result:ty;)*) => {
        $(#[inline]
        fn $name(&mut self $(, $argument: $kind)*) -> $result {
            self.text.$name($($argument),*)
        })*
    };
    ($(fn $name:ident(&self $(, $argument:ident: $kind:ty)*) -> $result:ty;)*) => {
        $(#[inline]
        fn $name(&self $(, $argument: $kind)*) -> $result {
            self.text.$name($($argument),*)
        })*
    };
}

impl Input for BoundedInput<'_> {
    /// The scanner looks for a byte-order mark once before each token.
    #[inline]
    fn next_char_is(&self, wanted: char) -> bool {
        let next = self.text.peek();
        if wanted == '\u{feff}' {
            self.lookahead.count_token(next);
        }
        next == wanted
    }

    #[inline]
    fn next_is_z(&self) -> bool {
        self.text.next_is_z() || self.lookahead.is_too_long()
    }

    #[inline]
    fn bufmaxlen(&self) -> usize {
        BUFFER_CHARS
    }

    forward! {
        fn lookahead(&mut self, count: usize) -> ();
        fn raw_read_ch(&mut self) -> char;
        fn raw_read_non_breakz_ch(&mut self) -> Option<char>;
        fn skip(&mut self) -> ();
        fn skip_n(&mut self, count: usize) -> ();
        fn skip_ws_to_eol(&mut self, tabs: SkipTabs) -> (usize, Result<SkipTabs, &'static str>);
        fn skip_while_non_breakz(&mut self) -> usize;
        fn skip_while_blank(&mut self) -> usize;
        fn fetch_while_is_alpha(&mut self, out: &mut String) -> usize;
        fn fetch_while_is_yaml_non_space(&mut self, out: &mut String) -> usize;
    }

    forward! {
        fn buflen(&self) -> usize;
        fn peek(&self) -> char;
        fn peek_nth(&self, n: usize) -> char;
        fn peek_opt(&self) -> Option<char>;
        fn next_2_are(&self, first: char, second: char) -> bool;
        fn next_3_are(&self, first: char, second: char, third: char) -> bool;
        fn next_is_document_indicator(&self) -> bool;
        fn next_is_document_start(&self) -> bool;
        fn next_is_document_end(&self) -> bool;
        fn next_can_be_plain_scalar(&self, in_flow: bool) -> bool;
        fn next_is_blank_or_break(&self) -> bool;
        fn next_is_blank_or_breakz(&self) -> bool;
        fn next_is_blank(&self) -> bool;
        fn next_is_break(&self) -> bool;
        fn next_is_breakz(&self) -> bool;
        fn next_is_flow(&self) -> bool;
        fn next_is_digit(&self) -> bool;
        fn next_is_alpha(&self) -> bool;
    }
}
