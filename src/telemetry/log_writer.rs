//! A log that never makes its caller wait: lines go to a bounded buffer, and a thread of its own writes them.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{mem, thread};

use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use super::json_line;
use crate::system::lock;

const BUFFER_BYTES: usize = 16 << 20;
/// A batch of this size is written at once, while it is still in the processor's cache.
const BATCH_BYTES: usize = 128 << 10;
const WRITE_INTERVAL: Duration = Duration::from_millis(25);
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

pub(crate) struct LogWriter {
    pending: Arc<Mutex<Vec<u8>>>,
    orders: mpsc::Sender<Order>,
    lost: Counter,
}

#[derive(Clone)]
pub(crate) enum Destination {
    Stdout,
    Stderr,
    File(PathBuf),
}

enum Order {
    Write,
    Reopen,
    Flush(mpsc::Sender<()>),
}

struct Output {
    name: &'static str,
    destination: Destination,
    file: Option<File>,
    /// A write stopped inside a line.
    is_mid_line: bool,
    is_failing: bool,
    lost: Counter,
}

impl LogWriter {
    /// `lost` counts the lines that could not be written.
    pub(crate) fn open(name: &'static str, destination: Destination, lost: Counter) -> io::Result<Self> {
        // Opening a pipe waits for its reader, which only the writing thread may do.
        let is_pipe =
            destination.path().is_some_and(|path| fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo()));
        let file = (!is_pipe).then(|| destination.open()).transpose()?;
        let mut output = Output { name, destination, file, is_mid_line: false, is_failing: false, lost: lost.clone() };
        let (orders, received) = mpsc::channel();
        let pending = Arc::new(Mutex::new(Vec::new()));
        let source = Arc::clone(&pending);
        thread::Builder::new().name(name.to_owned()).spawn(move || {
            let mut lines = Vec::new();
            loop {
                let order = received.recv_timeout(WRITE_INTERVAL);
                mem::swap(&mut lines, &mut *lock(&source));
                output.write(&lines);
                lines.clear();
                lines.shrink_to(BUFFER_BYTES / 8);
                match order {
                    Ok(Order::Reopen) => output.reopen(),
                    Ok(Order::Flush(done)) => drop(done),
                    Ok(Order::Write) | Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Self { pending, orders, lost })
    }

    /// Appends a line of JSON, to be written with the next batch.
    pub(crate) fn append(&self, record: &impl Serialize) {
        // Reused, so that it stays in the processor's cache.
        thread_local!(static LINE: Cell<Vec<u8>> = Cell::default());
        let mut line = LINE.take();
        if json_line::write(&mut line, record).is_err() {
            self.lost.inc();
            return;
        }
        line.push(b'\n');
        let before = self.push(&line);
        if before < BATCH_BYTES && before + line.len() >= BATCH_BYTES {
            let _ = self.orders.send(Order::Write);
        }
        line.clear();
        line.shrink_to(BATCH_BYTES);
        LINE.set(line);
    }

    /// Returns how many bytes were waiting before.
    fn push(&self, line: &[u8]) -> usize {
        let mut pending = lock(&self.pending);
        let before = pending.len();
        if pending.len() + line.len() <= BUFFER_BYTES {
            pending.extend_from_slice(line);
        } else {
            self.lost.inc();
        }
        before
    }

    pub(crate) fn reopen(&self) {
        let _ = self.orders.send(Order::Reopen);
    }

    /// Blocks until what was appended is written, or the disk has taken too long.
    pub(crate) fn flush(&self) {
        let (done, wait) = mpsc::channel();
        let _ = self.orders.send(Order::Flush(done));
        let _ = wait.recv_timeout(FLUSH_LIMIT);
    }
}

impl Output {
    fn write(&mut self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        let mut unwritten = lines;
        let outcome = self.write_some(&mut unwritten);
        if let Err(error) = &outcome {
            let written = lines.get(..lines.len() - unwritten.len()).unwrap_or_default();
            self.is_mid_line |= written.last().is_some_and(|byte| *byte != b'\n');
            self.lost.inc_by(unwritten.iter().filter(|byte| **byte == b'\n').count() as u64);
            if !self.is_failing {
                tracing::error!(%error, "cannot write the {}; lines are being lost", self.name);
            }
        }
        self.is_failing = outcome.is_err();
    }

    fn write_some(&mut self, unwritten: &mut &[u8]) -> io::Result<()> {
        if self.is_rotated() {
            self.reopen();
        }
        let file = match &mut self.file {
            Some(file) => file,
            closed => closed.insert(self.destination.open()?),
        };
        if self.is_mid_line {
            file.write_all(b"\n")?;
            self.is_mid_line = false;
        }
        while !unwritten.is_empty() {
            match file.write(unwritten) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => *unwritten = unwritten.get(count..).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn is_rotated(&self) -> bool {
        let inode = |file: io::Result<fs::Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        self.destination
            .path()
            .zip(self.file.as_ref())
            .is_some_and(|(path, file)| inode(fs::metadata(path)) != inode(file.metadata()))
    }

    /// If the new file cannot be opened, the next write tries again and reports it.
    fn reopen(&mut self) {
        self.is_mid_line &= !self.is_rotated();
        self.file = self.destination.open().ok();
    }
}

/// Each write is one whole line, and is passed on without waiting for a batch.
impl Write for &LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.push(line) == 0 {
            let _ = self.orders.send(Order::Write);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Destination {
    /// `-` is standard output.
    pub(crate) fn of_flag(path: &Path) -> Self {
        if path == "-" { Self::Stdout } else { Self::File(path.to_owned()) }
    }

    fn path(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }

    fn open(&self) -> io::Result<File> {
        match self {
            Self::File(path) => File::options().append(true).create(true).mode(0o640).open(path),
            Self::Stdout => Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Self::Stderr => Ok(io::stderr().as_fd().try_clone_to_owned()?.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Closing waits for the writing thread, however slow the machine.
    fn settle(log: &LogWriter) {
        let (done, wait) = mpsc::channel();
        log.orders.send(Order::Flush(done)).unwrap();
        wait.recv().unwrap_err();
    }

    #[test]
    fn a_renamed_log_is_left_for_a_new_one() {
        let directory = tempfile::tempdir().unwrap();
        let (path, rotated) = (directory.path().join("log"), directory.path().join("log.1"));
        let log = LogWriter::open("log", Destination::File(path.clone()), Counter::default()).unwrap();
        log.append(&"one\nline");
        settle(&log);
        fs::rename(&path, &rotated).unwrap();
        log.append(&2);
        settle(&log);
        assert_eq!([rotated, path].map(|path| fs::read_to_string(path).unwrap()), ["\"one\\nline\"\n", "2\n"]);
    }

    #[test]
    fn lines_that_cannot_be_written_or_kept_are_counted() {
        let directory = tempfile::tempdir().unwrap();
        let (folder, lost) = (directory.path().join("logs"), Counter::default());
        fs::create_dir(&folder).unwrap();
        let log = LogWriter::open("log", Destination::File(folder.join("log")), lost.clone()).unwrap();
        fs::remove_dir_all(&folder).unwrap();
        log.append(&1);
        log.append(&2);
        settle(&log);
        assert_eq!(lost.get(), 2);

        fs::create_dir(&folder).unwrap();
        log.append(&"x".repeat(BUFFER_BYTES));
        log.append(&3);
        settle(&log);
        assert_eq!((lost.get(), fs::read_to_string(folder.join("log")).unwrap().as_str()), (3, "3\n"));
    }
}
