//! Progress of a command that may take long.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const DELAY: Duration = Duration::from_secs(2);

/// A progress line on stderr: rewritten in place on a terminal, printed now and then in a CI log.
pub(super) struct Progress {
    command: &'static str,
    next: Instant,
    is_terminal: bool,
    is_on_screen: bool,
}

impl Progress {
    pub(super) fn new(command: &'static str) -> Self {
        Self { command, next: Instant::now() + DELAY, is_terminal: io::stderr().is_terminal(), is_on_screen: false }
    }

    pub(super) fn show(&mut self, message: impl FnOnce() -> String) {
        let now = Instant::now();
        if now < self.next {
            return;
        }
        let (start, end, pause) = if self.is_terminal { ("\r", "", 200) } else { ("", "\n", 5000) };
        self.next = now + Duration::from_millis(pause);
        self.is_on_screen = self.is_terminal;
        // A closed stderr is no reason to stop.
        let _ = write!(io::stderr(), "{start}{}: {}{end}", self.command, message());
    }

    pub(super) fn clear(&mut self) {
        if std::mem::take(&mut self.is_on_screen) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
