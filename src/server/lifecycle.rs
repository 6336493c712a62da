//! Starts the server, turns it ready, and shuts it down without failing a check.

use std::future::ready;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::listener::Drain;
use super::metrics::Metrics;
use super::state::State;
use super::{STACK_BYTES, Settings, admin, api, console, grpc, log, reload, services};
use crate::envoy;

const DRAIN_LIMIT: Duration = Duration::from_secs(10);
const LAST_SPANS_LIMIT: Duration = Duration::from_secs(1);

struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(settings: Settings) -> Result<(), String> {
    let metrics = Metrics::new();
    let log = log::start(&settings.log, metrics.lost_log_lines.clone())?;
    let processors = || thread::available_parallelism().map_or(1, NonZero::get);
    // Checks have threads of their own, so that neither a scrape nor an API call waits behind them, nor they behind it.
    let checks = runtime("check", settings.threads.map_or_else(processors, |threads| threads.get().into()))?;
    let control = runtime("control", 2)?;
    let outcome = control.block_on(serve(Arc::new(settings), metrics, checks.handle()));
    for runtime in [checks, control] {
        runtime.shutdown_timeout(Duration::from_millis(500));
    }
    log.flush();
    outcome
}

async fn serve(settings: Arc<Settings>, metrics: Metrics, checks: &Handle) -> Result<(), String> {
    let listen_for = |kind| signal(kind).map_err(cannot("handle signals"));
    let mut hangup = listen_for(SignalKind::hangup())?;
    let mut signals =
        Signals { terminate: listen_for(SignalKind::terminate())?, interrupt: listen_for(SignalKind::interrupt())? };
    let opening = Arc::clone(&settings);
    let state = tokio::select! {
        opened = spawn_blocking(move || State::open(&opening, metrics, Handle::current()).map_err(|error| error.to_string())) => {
            Arc::new(opened.map_err(|error| error.to_string())??)
        }
        _ = signals.next() => return Ok(()),
    };

    let health = HealthReporter::new();
    set_ready(&state, &health, false).await;
    // The admin listener outlives the drain, or a liveness probe would fail during it.
    let (_until_exit, at_exit) = watch::channel(false);
    start_listeners(&settings, &state, &health, checks, Drain(at_exit))?;
    let reloader = reload::start(state.reloadables()).map_err(cannot("start a thread"))?;
    if let Some(spans) = &state.spans {
        tokio::spawn(Arc::clone(spans).keep_sending());
    }

    let on_hangup = async {
        while hangup.recv().await.is_some() {
            // A full channel already holds the order.
            let _ = reloader.try_send(());
            state.decision_log.iter().for_each(|log| log.reopen());
        }
    };
    let until_stopped = async {
        let turn_ready = async {
            let authenticator = Arc::clone(&state.policy.get().authenticator);
            authenticator.keys_tried().await;
            drop(authenticator);
            set_ready(&state, &health, true).await;
            tracing::info!("ready");
            std::future::pending().await
        };
        let is_patient = tokio::select! {
            is_patient = signals.next() => is_patient,
            never = turn_ready => never,
        };
        let delay = if is_patient { settings.shutdown_delay } else { Duration::ZERO };
        shut_down(&state, &health, delay, &mut signals).await;
    };
    tokio::select! {
        () = until_stopped => {}
        () = on_hangup => {}
    }
    Ok(())
}

fn start_listeners(
    settings: &Settings,
    state: &Arc<State>,
    health: &HealthReporter,
    checks: &Handle,
    at_exit: Drain,
) -> Result<(), String> {
    let routes = services::routes(health).map_err(|error| format!("cannot describe our services: {error}"))?;
    let listener = {
        let _on_check_threads = checks.enter();
        state.bind("listen", &settings.listen)?
    };
    let admin = state.bind_with("admin", &settings.admin, None, at_exit)?;
    api::start(&settings.api, state)?;
    console::start(&settings.console, state)?;
    checks.spawn(grpc::serve(listener, Arc::clone(state), routes));
    let state = Arc::clone(state);
    admin.serve_http(move |request| ready(admin::respond(&state, request.method(), request.uri().path())));
    Ok(())
}

/// Each further signal skips one wait.
async fn shut_down(state: &Arc<State>, health: &HealthReporter, delay: Duration, signals: &mut Signals) {
    set_ready(state, health, false).await;
    tracing::info!(delay_seconds = delay.as_secs_f64(), "not ready; stopping after the delay");
    tokio::select! {
        () = sleep(delay) => {}
        _ = signals.next() => {}
    }
    state.drain.send_replace(true);
    tokio::select! {
        () = state.drain.closed() => {}
        () = sleep(DRAIN_LIMIT) => tracing::warn!("closing connections that did not finish in time"),
        _ = signals.next() => {}
    }
    if let Some(spans) = &state.spans {
        let _ = timeout(LAST_SPANS_LIMIT, spans.send()).await;
    }
    let state = Arc::clone(state);
    let _ = spawn_blocking(move || state.decision_log.iter().for_each(|log| log.flush())).await;
    tracing::info!("stopped");
}

async fn set_ready(state: &State, health: &HealthReporter, is_ready: bool) {
    let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    // Whoever sees /readyz hold finds gRPC health serving too, on the way up and on the way down.
    state.is_ready.fetch_and(is_ready, Ordering::Relaxed);
    for service in ["", envoy::SERVICE] {
        health.set_service_status(service, status).await;
    }
    state.is_ready.store(is_ready, Ordering::Relaxed);
}

impl Signals {
    /// Whether the signal asks for the delay. Whoever presses Ctrl-C has no load balancer to wait for.
    async fn next(&mut self) -> bool {
        tokio::select! {
            _ = self.terminate.recv() => true,
            _ = self.interrupt.recv() => false,
        }
    }
}

fn runtime(name: &str, threads: usize) -> Result<Runtime, String> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads).thread_name(name).thread_stack_size(STACK_BYTES).enable_all();
    builder.build().map_err(cannot("start threads"))
}

fn cannot(action: &str) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot {action}: {error}")
}
