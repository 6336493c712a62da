//! Listeners, reload, health, metrics, the decision log, the IAM API and the console.

mod admin;
#[path = "../api/mod.rs"]
mod api;
mod check;
#[path = "../console/mod.rs"]
mod console;
#[path = "../net/grpc.rs"]
mod grpc;
#[path = "../net/http.rs"]
mod http;
mod lifecycle;
#[path = "../net/listener.rs"]
mod listener;
#[path = "../gate/policy.rs"]
mod live;
#[path = "../telemetry/log.rs"]
mod log;
#[path = "../telemetry/log_writer.rs"]
mod log_writer;
#[path = "../telemetry/metrics.rs"]
mod metrics;
#[path = "../telemetry/record.rs"]
mod record;
#[path = "../store/reloadable.rs"]
mod reload;
mod services;
mod settings;
#[path = "../telemetry/traces.rs"]
mod spans;
mod state;
#[path = "../net/tls.rs"]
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
