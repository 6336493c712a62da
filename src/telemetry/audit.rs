//! The audit log: a JSON line for each change and each refusal.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tracing::Level;

use super::Metrics;
use crate::policy::printable;
use crate::request::format_time;
use crate::store;
use crate::system::{lock, now, random_id};

/// How long a change that may add access waits for its line, and how long anything else does.
const REQUIRED_WRITE_TIMEOUT: Duration = Duration::from_secs(3);
const OPTIONAL_WRITE_TIMEOUT: Duration = Duration::from_millis(300);
const MAX_QUEUED_LINES: usize = 256;
/// Refusals that are logged in one window, so that no caller can fill the disk. Anonymous callers count as one.
const REFUSAL_WINDOW: Duration = Duration::from_secs(60);
const MAX_REFUSALS_PER_CALLER: u32 = 30;
const MAX_REFUSED_CALLERS: usize = 50;

pub(crate) struct AuditLog {
    /// Without it, lines go to the server's log.
    file: Option<FileWriter>,
    /// When the window began, and the refusals of each caller in it.
    refusals: Mutex<(Instant, HashMap<String, u32>)>,
    failures: Counter,
    skipped: Counter,
}

/// A thread that appends to the file, since a full pipe or a hung disk blocks whoever writes.
struct FileWriter {
    queue: mpsc::SyncSender<Line>,
    /// A write timed out, and none has finished since.
    is_stalled: Arc<AtomicBool>,
}

struct Line {
    text: String,
    is_synced: bool,
    written: mpsc::Sender<io::Result<()>>,
}

/// What is known of one call so far.
#[derive(Clone)]
pub(crate) struct Entry(Value);

impl Entry {
    pub(crate) fn new(method: String, principal: Option<&str>, origin: Option<IpAddr>) -> Self {
        let id = random_id();
        Self(json!({
            "time": null, "id": id, "outcome": null, "method": method, "principal": principal, "sourceIp": origin,
        }))
    }

    pub(crate) fn note(&mut self, field: &str, value: impl Into<Value>) {
        self.0[field] = value.into();
    }
}

impl AuditLog {
    pub(crate) fn open(path: Option<PathBuf>, metrics: &Metrics) -> Result<Self, String> {
        let start = |path: PathBuf| {
            FileWriter::start(path.clone()).map_err(|error| format!("--audit-log {}: {error}", path.display()))
        };
        Ok(Self {
            file: path.map(start).transpose()?,
            refusals: Mutex::new((Instant::now(), HashMap::new())),
            failures: metrics.audit_failures.clone(),
            skipped: metrics.skipped_refusals.clone(),
        })
    }

    /// Records a change before it is made. The change must not be made unless this succeeds.
    pub(crate) fn changing(&self, entry: Entry) -> Result<(), store::Error> {
        self.append(entry, "changed", REQUIRED_WRITE_TIMEOUT)
            .map_err(|error| store::Error::Unaudited(error.to_string()))
    }

    /// Records a change that only takes access away, and so goes ahead whether or not this works.
    pub(crate) fn revoking(&self, entry: Entry) {
        let _ = self.append(entry, "changed", OPTIONAL_WRITE_TIMEOUT);
    }

    pub(crate) fn refused(&self, mut entry: Entry, code: &str, message: &str) {
        // A call that was logged as a change must be seen to have failed.
        if entry.0["version"].is_null() && !self.has_room_for(entry.0["principal"].as_str().unwrap_or_default()) {
            self.skipped.inc();
            return;
        }
        entry.note("code", code);
        entry.note("message", message);
        let _ = self.append(entry, "refused", OPTIONAL_WRITE_TIMEOUT);
    }

    fn has_room_for(&self, principal: &str) -> bool {
        let (since, counts) = &mut *lock(&self.refusals);
        if since.elapsed() > REFUSAL_WINDOW {
            (*since, *counts) = (Instant::now(), HashMap::new());
        }
        if counts.len() >= MAX_REFUSED_CALLERS && !counts.contains_key(principal) {
            return false;
        }
        let count = counts.entry(principal.to_owned()).or_default();
        *count = count.saturating_add(1);
        *count <= MAX_REFUSALS_PER_CALLER
    }

    /// A line that fails is counted, and goes to the server's log.
    fn append(&self, mut entry: Entry, outcome: &str, timeout: Duration) -> io::Result<()> {
        entry.note("time", format_time(now()));
        entry.note("outcome", outcome);
        let line = entry.0.to_string();
        let Some(file) = &self.file else {
            log(&printable(&line));
            return Ok(());
        };
        file.append(line.clone(), outcome == "changed", timeout).inspect_err(|error| {
            self.failures.inc();
            tracing::error!(%error, entry = %printable(&line), "cannot write this to the audit log");
        })
    }
}

impl FileWriter {
    /// The file is opened for each line, so that it can be rotated at any time.
    fn start(path: PathBuf) -> io::Result<Self> {
        open_to_append(&path)?;
        let (queue, lines) = mpsc::sync_channel::<Line>(MAX_QUEUED_LINES);
        let is_stalled = Arc::new(AtomicBool::new(false));
        let writer = Self { queue, is_stalled: Arc::clone(&is_stalled) };
        thread::Builder::new().name("audit log".to_owned()).spawn(move || {
            for line in lines {
                let _ = line.written.send(append_line(&path, &line.text, line.is_synced));
                is_stalled.store(false, Ordering::Relaxed);
            }
        })?;
        Ok(writer)
    }

    fn append(&self, text: String, is_synced: bool, timeout: Duration) -> io::Result<()> {
        let timeout = if self.is_stalled.load(Ordering::Relaxed) { Duration::ZERO } else { timeout };
        let (written, outcome) = mpsc::channel();
        let _ = self.queue.try_send(Line { text, is_synced, written });
        outcome.recv_timeout(timeout).unwrap_or_else(|_| {
            self.is_stalled.store(true, Ordering::Relaxed);
            Err(io::Error::other("it does not take lines"))
        })
    }
}

/// At the lowest level that is shown, since `--log-level` must not switch auditing off.
fn log(entry: &str) {
    if tracing::enabled!(Level::INFO) {
        tracing::info!(%entry, "audit");
    } else if tracing::enabled!(Level::WARN) {
        tracing::warn!(%entry, "audit");
    } else {
        tracing::error!(%entry, "audit");
    }
}

fn open_to_append(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path)
}

fn append_line(path: &Path, line: &str, is_durable: bool) -> io::Result<()> {
    let mut file = open_to_append(path)?;
    let before = file.metadata()?;
    let written = file.write_all(format!("{line}\n").as_bytes());
    if !before.is_file() {
        return written;
    }
    written.and_then(|()| if is_durable { file.sync_data() } else { Ok(()) }).inspect_err(|_| {
        // Half a line would spoil the next one too.
        let _ = file.set_len(before.len());
    })
}
