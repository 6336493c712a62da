//! The load generator. It sends every case once, prints `ready`, runs for the given time and prints a JSON summary.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::Result;
use crate::cases::Case;
use crate::connection::{Call, Connection};

const CONNECTIONS: usize = 4;
const STREAMS: usize = 16;
/// A paced run must not slow down with the server, so it may go as far as HTTP/2's customary limit.
const PACED_STREAMS: usize = 100;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The server's port on 127.0.0.1
    port: u16,
    cases: PathBuf,
    seconds: f64,
    /// Checks a second; without it, as many as the server answers
    #[arg(long)]
    rate: Option<f64>,
}

#[derive(Clone, Copy)]
enum Plan {
    EachCaseOnce,
    Saturate { end: Instant },
    Pace { start: Instant, end: Instant, rate: f64 },
}

struct Supply {
    cases: Vec<Case>,
    sent: AtomicU64,
}

impl Supply {
    fn try_send_next(&self, connection: &mut Connection, due: Instant) -> bool {
        let serial = self.sent.load(Relaxed);
        let is_sent = connection.try_send(&self.cases[serial as usize % self.cases.len()], serial, due);
        self.sent.store(serial + u64::from(is_sent), Relaxed);
        is_sent
    }

    fn has_unsent(&self) -> bool {
        self.sent.load(Relaxed) < self.cases.len() as u64
    }
}

#[derive(Default)]
struct Tally {
    latencies: Vec<Duration>,
    failed: usize,
}

impl Tally {
    fn record(&mut self, call: &Call) {
        self.latencies.push(call.due.elapsed());
        self.failed += usize::from(!call.is_right());
    }
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let supply = Arc::new(Supply { cases: Case::read_all(&options.cases)?, sent: AtomicU64::new(0) });
    let first_pass = timeout(PATIENCE, drive_all(options.port, &supply, Plan::EachCaseOnce)).await??;
    if first_pass.failed > 0 {
        return Err(format!("{} wrong verdicts for {}", first_pass.failed, options.cases.display()).into());
    }
    println!("ready");

    let length = Duration::try_from_secs_f64(options.seconds)?;
    let start = Instant::now();
    let end = start + length;
    let plan = options.rate.map_or(Plan::Saturate { end }, |rate| Plan::Pace { start, end, rate });
    let Tally { mut latencies, failed } = timeout(length + PATIENCE, drive_all(options.port, &supply, plan)).await??;
    let seconds = start.elapsed().as_secs_f64();
    let checks = latencies.len();
    let p99 = if checks == 0 { Duration::ZERO } else { *latencies.select_nth_unstable(checks * 99 / 100).1 };
    println!("{}", json!({"checks": checks, "failed": failed, "seconds": seconds, "p99": p99.as_secs_f64()}));
    Ok(())
}

async fn drive_all(port: u16, supply: &Arc<Supply>, plan: Plan) -> Result<Tally> {
    let mut connections: JoinSet<_> = (0..CONNECTIONS).map(|_| drive(port, Arc::clone(supply), plan)).collect();
    let mut total = Tally::default();
    while let Some(tally) = connections.join_next().await {
        let tally = tally??;
        total.latencies.extend(tally.latencies);
        total.failed += tally.failed;
    }
    Ok(total)
}

async fn drive(port: u16, supply: Arc<Supply>, plan: Plan) -> Result<Tally> {
    let connection = Connection::open(port).await?;
    match plan {
        Plan::EachCaseOnce => saturate(connection, &supply, |_| supply.has_unsent()).await,
        Plan::Saturate { end } => saturate(connection, &supply, |now| now < end).await,
        Plan::Pace { start, end, rate } => pace(connection, &supply, start, end, rate / CONNECTIONS as f64).await,
    }
}

async fn saturate(mut connection: Connection, supply: &Supply, goes_on: impl Fn(Instant) -> bool) -> Result<Tally> {
    let mut tally = Tally::default();
    loop {
        let now = Instant::now();
        while connection.in_flight() < STREAMS && goes_on(now) && supply.try_send_next(&mut connection, now) {}
        if connection.in_flight() == 0 && !goes_on(now) {
            return Ok(tally);
        }
        connection.flush().await?;
        connection.receive(|call| tally.record(&call)).await?;
    }
}

/// A check's latency counts from when it fell due, so that a stalled server is charged for the queue it causes.
async fn pace(mut connection: Connection, supply: &Supply, start: Instant, end: Instant, rate: f64) -> Result<Tally> {
    let mut tally = Tally::default();
    let mut waiting = VecDeque::new();
    let mut fallen_due = 0;
    let mut ticks = interval(Duration::from_millis(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        tokio::select! {
            received = connection.receive(|call| tally.record(&call)) => received?,
            _ = ticks.tick() => {
                let now = Instant::now();
                let total = ((now.min(end) - start).as_secs_f64() * rate) as usize;
                waiting.extend((fallen_due..total).map(|_| now));
                fallen_due = total;
                if now >= end && waiting.is_empty() && connection.in_flight() == 0 {
                    return Ok(tally);
                }
            }
        }
        while let Some(&due) = waiting.front()
            && connection.in_flight() < PACED_STREAMS
            && supply.try_send_next(&mut connection, due)
        {
            waiting.pop_front();
        }
        connection.flush().await?;
    }
}
