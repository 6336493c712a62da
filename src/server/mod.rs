//! Listeners, reload, health, metrics, the decision log, the IAM API and the console.

mod admin;
mod api;
mod check;
mod console;
mod grpc;
mod http;
mod lifecycle;
mod listener;
mod live;
mod log;
mod log_writer;
mod metrics;
mod record;
mod reload;
mod services;
mod settings;
mod spans;
mod state;
mod tls;
mod upload;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use lifecycle::run;
pub(crate) use settings::Settings;

use crate::request::Millis;

/// Loading a policy and interpreting a condition both recurse.
const STACK_BYTES: usize = 16 << 20;

fn now() -> Millis {
    let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Millis::try_from(since_epoch.as_millis()).unwrap_or(Millis::MAX)
}

/// What our mutexes guard is whole between any two statements, so a panic elsewhere need not spread.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
