//! The latest decisions, in rings that a check writes to without taking a lock.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use arc_swap::ArcSwapOption;
use serde::Deserialize;
use serde_json::{Value, json};

use super::paging::{Search, page};
use crate::request::{Millis, RequestFields};
use crate::telemetry::Record;
use crate::text::clip;

const RING_SIZE: usize = 1000;
const MAX_RECORD_BYTES: usize = 16 << 10;
const MAX_LABEL_BYTES: usize = 300;
const MAX_METHOD_BYTES: usize = 20;
const PAGE_SIZE: usize = 50;

/// The latest decisions. Each kind has its own ring, so that neither traffic nor a scanner pushes out
/// the refusal of a person.
pub(super) struct Recent {
    allowed: Ring,
    refused: Ring,
    refused_anonymous: Ring,
    disagreements: Ring,
    next_number: AtomicU64,
}

struct Ring {
    slots: Box<[ArcSwapOption<Entry>]>,
    written: AtomicUsize,
}

pub(super) struct Entry {
    /// A unique sequence number. A request id may repeat, since the client may have chosen it.
    number: u64,
    request_id: String,
    allowed: bool,
    caller: String,
    resource: String,
    target: String,
    /// The line of the decision log. Its request is left out if it is too large.
    line: Box<[u8]>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Filter {
    /// A request id or its prefix. It overrides the other fields, so that every decision with the id is found.
    id: String,
    caller: Search,
    resource: Search,
    verdict: Verdict,
    offset: usize,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    #[default]
    Any,
    Allowed,
    Refused,
    Disagreed,
}

impl Recent {
    pub(super) fn new(now: Millis) -> Self {
        let [allowed, refused, refused_anonymous, disagreements] = std::array::from_fn(|_| Ring {
            slots: (0..RING_SIZE).map(|_| ArcSwapOption::empty()).collect(),
            written: AtomicUsize::new(0),
        });
        // A link from before a restart must not lead to some other decision.
        let next_number = AtomicU64::new(now.unsigned_abs() * 1000);
        Self { allowed, refused, refused_anonymous, disagreements, next_number }
    }

    pub(super) fn add(&self, record: Record<'_>) {
        let ring = match (record.allowed, &record.request.principal) {
            (true, _) => &self.allowed,
            (false, Some(_)) => &self.refused,
            (false, None) => &self.refused_anonymous,
        };
        let disagrees = record.shadow.is_some_and(|shadow| shadow.change.is_some());
        let entry = Arc::new(Entry::new(self.next_number.fetch_add(1, Ordering::Relaxed), record));
        if disagrees {
            self.disagreements.add(Arc::clone(&entry));
        }
        ring.add(entry);
    }

    pub(super) fn get(&self, number: u64) -> Option<Arc<Entry>> {
        self.entries(Verdict::Any).into_iter().find(|entry| entry.number == number)
    }

    pub(super) fn list(&self, filter: &Filter) -> Value {
        let id = filter.id.trim();
        let mut entries = self.entries(if id.is_empty() { filter.verdict } else { Verdict::Any });
        if id.is_empty() {
            entries.retain(|entry| {
                filter.caller.is_in([&entry.caller]) && filter.resource.is_in([&entry.resource, &entry.target])
            });
        } else if entries.iter().any(|entry| entry.request_id == id) {
            entries.retain(|entry| entry.request_id == id);
        } else {
            entries.retain(|entry| entry.request_id.starts_with(id));
        }
        page(&entries, filter.offset, PAGE_SIZE, |entry| entry.describe())
    }

    /// The entries with this verdict, newest first.
    fn entries(&self, verdict: Verdict) -> Vec<Arc<Entry>> {
        let rings: &[&Ring] = match verdict {
            Verdict::Disagreed => &[&self.disagreements],
            _ => &[&self.allowed, &self.refused, &self.refused_anonymous, &self.disagreements],
        };
        let held = rings.iter().flat_map(|ring| &ring.slots).filter_map(ArcSwapOption::load_full);
        let is_wanted = |entry: &Arc<Entry>| match verdict {
            Verdict::Allowed => entry.allowed,
            Verdict::Refused => !entry.allowed,
            Verdict::Any | Verdict::Disagreed => true,
        };
        let mut entries: Vec<_> = held.filter(is_wanted).collect();
        entries.sort_unstable_by_key(|entry| Reverse(entry.number));
        entries.dedup_by_key(|entry| entry.number);
        entries
    }
}

impl Ring {
    fn add(&self, entry: Arc<Entry>) {
        if let Some(slot) = self.slots.get(self.written.fetch_add(1, Ordering::Relaxed) % RING_SIZE) {
            slot.store(Some(entry));
        }
    }
}

impl Entry {
    fn new(number: u64, mut record: Record<'_>) -> Self {
        let caller = clip(record.request.principal.as_deref().unwrap_or("anonymous"), MAX_LABEL_BYTES);
        let resource = clip(record.resource.unwrap_or_default(), MAX_LABEL_BYTES);
        let target = target(&record.request);
        // Half a request would replay to a verdict that nobody got, so it is all or nothing.
        let line = line_of(&record)
            .or_else(|| {
                record.request = RequestFields::default();
                line_of(&record)
            })
            .or_else(|| {
                (record.rule, record.shadow, record.resource) = (None, None, None);
                line_of(&record)
            })
            .unwrap_or_default();
        Self {
            number,
            request_id: record.request_id.to_owned(),
            allowed: record.allowed,
            caller,
            resource,
            target,
            line,
        }
    }

    pub(super) fn describe(&self) -> Value {
        let record: Value = serde_json::from_slice(&self.line).unwrap_or_default();
        json!({"number": self.number, "caller": self.caller, "target": self.target, "record": record})
    }
}

/// A short label for what a request accesses.
pub(super) fn target(request: &RequestFields) -> String {
    let short = |text: &Option<String>| clip(text.as_deref().unwrap_or_default(), MAX_LABEL_BYTES);
    let method = clip(request.method.as_deref().unwrap_or("GET"), MAX_METHOD_BYTES);
    match (&request.url, &request.host, &request.destination) {
        (Some(url), ..) => {
            format!("{method} {}", clip(url.split_once("://").map_or(url, |(_, rest)| rest), MAX_LABEL_BYTES))
        }
        (_, Some(_), _) => format!("{}{}", short(&request.host), short(&request.path)),
        (.., Some(_)) => format!("tunnel to {}", short(&request.destination)),
        _ => short(&request.resource),
    }
}

fn line_of(record: &Record<'_>) -> Option<Box<[u8]>> {
    let mut line = BoundedBuffer(Vec::with_capacity(1024));
    serde_json::to_writer(&mut line, record).ok().map(|()| line.0.into())
}

/// A buffer whose writes fail once it is full, so that a huge request is not copied.
struct BoundedBuffer(Vec<u8>);

impl Write for BoundedBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_RECORD_BYTES {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
