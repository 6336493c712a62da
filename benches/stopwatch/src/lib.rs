//! Times an engine's decisions on command, so that the caller can interleave several engines.
//!
//! A file of cases has a line `REASON<tab>REQUEST` for each. Once every verdict has been checked, the stopwatch prints
//! `ready`. It then answers each input line `FILE_INDEX SECONDS` with the nanoseconds that one decision took.

use std::hint::black_box;
use std::time::{Duration, Instant};
use std::{fs, io};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub trait Engine {
    type Request;

    /// Everything that can be done before the decision. Not timed.
    fn prepare(&self, json: &str) -> Result<Self::Request>;

    fn reason(&mut self, request: &Self::Request) -> Result<&'static str>;
}

pub fn serve<E: Engine>(mut engine: E, files: &[String]) -> Result<()> {
    let sets = files.iter().map(|file| checked_requests(&mut engine, file)).collect::<Result<Vec<_>>>()?;
    println!("ready");
    for line in io::stdin().lines() {
        let line = line?;
        let (index, seconds) = line.split_once(' ').ok_or("expected FILE_INDEX SECONDS")?;
        let requests = sets.get(index.parse::<usize>()?).ok_or("no such file of cases")?;
        println!("{}", nanoseconds_each(&mut engine, requests, Duration::try_from_secs_f64(seconds.parse()?)?)?);
    }
    Ok(())
}

fn checked_requests<E: Engine>(engine: &mut E, file: &str) -> Result<Vec<E::Request>> {
    let mut requests = Vec::new();
    for line in fs::read_to_string(file)?.lines() {
        let (expected, json) = line.split_once('\t').ok_or("expected REASON<tab>REQUEST")?;
        let request = engine.prepare(json)?;
        let reason = engine.reason(&request)?;
        if reason != expected {
            return Err(format!("wrong verdict: {reason}, not {expected}, for {json}").into());
        }
        requests.push(request);
    }
    Ok(requests)
}

fn nanoseconds_each<E: Engine>(engine: &mut E, requests: &[E::Request], at_least: Duration) -> Result<f64> {
    let start = Instant::now();
    let mut passes = 0;
    while start.elapsed() < at_least {
        // Batches grow, since reading the clock costs as much as a fast decision.
        let batch = 1 + passes / 4;
        for _ in 0..batch {
            for request in requests {
                black_box(engine.reason(black_box(request))?);
            }
        }
        passes += batch;
    }
    Ok(start.elapsed().as_nanos() as f64 / (passes * requests.len()) as f64)
}
