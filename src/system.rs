//! The clock, random ids and locks, for the modules above the engine.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::request::Millis;

/// The stack of a thread that loads a policy or evaluates conditions. Both recurse.
pub(crate) const STACK_BYTES: usize = 16 << 20;

pub(crate) fn now() -> Millis {
    let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Millis::try_from(since_epoch.as_millis()).unwrap_or(Millis::MAX)
}

/// 64 bits from the system's random source, or from the clock if that fails. For ids, never for secrets.
pub(crate) fn random_u64() -> u64 {
    getrandom::u64().unwrap_or_else(|_| std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64)
}

/// A random time between half of `wait` and all of it, so that replicas do not retry in step.
pub(crate) fn jitter(wait: Duration) -> Duration {
    wait.mul_f64(0.5 + (random_u64() % 500) as f64 / 1000.0)
}

pub(crate) fn random_id() -> String {
    format!("{:016x}", random_u64())
}

/// Locks even a poisoned mutex. What ours guard is valid between any two statements, so a panic need not spread.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
