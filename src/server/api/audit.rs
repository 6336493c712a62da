//! The audit log: a JSON line for each change and each refusal.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde_json::{Value, json};
use tonic::Status;
use tracing::Level;

use super::rest::code_name;
use crate::policy::printable;
use crate::request::format_time;
use crate::server::check::unique_number;
use crate::server::{lock, now};

pub(super) struct AuditLog {
    /// Opened for each line, so that it can be rotated at any time. Without it, the server's log.
    file: Option<Mutex<PathBuf>>,
}

/// What is known of one call so far.
#[derive(Clone)]
pub(super) struct Entry(Value);

impl Entry {
    pub(super) fn new(method: String, principal: Option<&str>, origin: Option<IpAddr>) -> Self {
        let id = format!("{:016x}", unique_number());
        Self(json!({
            "time": null, "id": id, "outcome": null, "method": method, "principal": principal, "sourceIp": origin,
        }))
    }

    pub(super) fn note(&mut self, field: &str, value: impl Into<Value>) {
        self.0[field] = value.into();
    }
}

impl AuditLog {
    pub(super) fn open(path: Option<PathBuf>) -> Result<Self, String> {
        if let Some(path) = &path {
            open_to_append(path).map_err(|error| format!("--audit-log {}: {error}", path.display()))?;
        }
        Ok(Self { file: path.map(Mutex::new) })
    }

    /// Called before the change is made, which it must not be unless this succeeds.
    pub(super) fn changing(&self, entry: Entry) -> Result<(), Status> {
        self.append(entry, "changed", true).map_err(|error| {
            Status::failed_precondition(format!(
                "nothing was changed, because the audit log cannot be written: {error}"
            ))
        })
    }

    pub(super) fn refused(&self, mut entry: Entry, status: &Status) {
        entry.note("code", code_name(status.code()));
        entry.note("message", status.message());
        // Already in the server's log if this fails.
        let _ = self.append(entry, "refused", false);
    }

    fn append(&self, mut entry: Entry, outcome: &str, is_durable: bool) -> io::Result<()> {
        entry.note("time", format_time(now()));
        entry.note("outcome", outcome);
        let line = entry.0.to_string();
        let Some(path) = &self.file else {
            log(&printable(&line));
            return Ok(());
        };
        append_line(&lock(path), &line, is_durable).inspect_err(|error| {
            tracing::error!(%error, entry = %printable(&line), "cannot write this to the audit log");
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
