//! Starts the server, turns it ready, and shuts it down without failing a check.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::state::State;
use super::{Settings, admin};
use crate::envoy::{self, Authorizer, Processor, Services};
use crate::net::Drain;
use crate::system::STACK_BYTES;
use crate::telemetry::{Metrics, log};
use crate::{api, console, store};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
const LAST_SPANS_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
enum Shutdown {
    /// SIGTERM: keep answering until the proxies have noticed.
    Graceful,
    /// Ctrl-C, which has no load balancer to wait for.
    Immediate,
}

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
    let threads = settings.threads.map_or_else(processors, |threads| threads.get().into());
    let checks =
        (0..threads).map(|_| start_check_thread()).collect::<Result<_, _>>().map_err(cannot("start threads"))?;
    let mut control = Builder::new_multi_thread();
    control.worker_threads(2).thread_name("control").thread_stack_size(STACK_BYTES).enable_all();
    let control = control.build().map_err(cannot("start threads"))?;
    let outcome = control.block_on(serve(Arc::new(settings), metrics, checks));
    control.shutdown_timeout(Duration::from_millis(500));
    log.flush();
    outcome
}

async fn serve(settings: Arc<Settings>, metrics: Metrics, checks: Vec<Handle>) -> Result<(), String> {
    let listen_for = |kind| signal(kind).map_err(cannot("handle signals"));
    let mut hangup = listen_for(SignalKind::hangup())?;
    let mut signals =
        Signals { terminate: listen_for(SignalKind::terminate())?, interrupt: listen_for(SignalKind::interrupt())? };
    let opening = Arc::clone(&settings);
    let state = tokio::select! {
        opened = spawn_blocking(move || State::open(&opening, metrics).map_err(|error| error.to_string())) => {
            Arc::new(opened.map_err(|error| error.to_string())??)
        }
        _ = signals.next() => return Ok(()),
    };

    let health = HealthReporter::new();
    set_ready(&state, &health, false).await;
    // The admin listener outlives the drain, or a liveness probe would fail during it.
    let (_until_exit, at_exit) = watch::channel(false);
    start_listeners(&settings, &state, &health, checks, Drain(at_exit))?;
    let reloader = store::start_reloading(state.reloadables()).map_err(cannot("start a thread"))?;
    let on_hangup = async {
        while hangup.recv().await.is_some() {
            // A full channel already holds the order.
            let _ = reloader.try_send(());
            state.telemetry.decision_log.iter().for_each(|log| log.reopen());
        }
    };
    let until_stopped = async {
        let turn_ready = async {
            let authenticator = Arc::clone(&state.gate.policy.get().authenticator);
            authenticator.keys_tried().await;
            drop(authenticator);
            set_ready(&state, &health, true).await;
            tracing::info!("ready");
            std::future::pending().await
        };
        let shutdown = tokio::select! {
        shutdown = signals.next() => shutdown,
                    never = turn_ready => never,
                };
        let delay = if shutdown == Shutdown::Graceful { settings.shutdown_delay } else { Duration::ZERO };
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
    checks: Vec<Handle>,
    at_exit: Drain,
) -> Result<(), String> {
    let State { gate, telemetry, listeners, .. } = &**state;
    let authorizer = Authorizer { gate: Arc::clone(gate), telemetry: Arc::clone(telemetry) };
    let processor = Processor {
        watcher: Arc::clone(&gate.watcher),
        telemetry: Arc::clone(telemetry),
        runtime: Handle::current(),
        drain: listeners.drain.clone(),
        keeps_connections_at_shutdown: settings.keep_connections_at_shutdown,
    };
    tokio::spawn(Arc::clone(&gate.watcher).announce_changes());
    let services = Services::new(authorizer, processor, health)
        .map_err(|error| format!("cannot describe our services: {error}"))?;
    let listener = listeners.bind("listen", &settings.listen)?.spread_over(checks);
    let admin = listeners.bind_with("admin", &settings.admin, None, at_exit)?;
    let api = api::start(&settings.api, listeners, &gate.policy, &telemetry.metrics, state.webhook.clone())?;
    let shown = Arc::clone(state);
    console::start(&settings.console, listeners, gate, api, telemetry, move || serde_json::json!(shown.status()))?;

    tokio::spawn(services.serve(listener));
    admin.serve_http(admin::router(Arc::clone(state)));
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
    state.listeners.drain.send_replace(true);
    tokio::select! {
        () = state.listeners.drain.closed() => {}
        () = sleep(DRAIN_TIMEOUT) => tracing::warn!("closing connections that did not finish in time"),
        _ = signals.next() => {}
    }
    if let Some(traces) = &state.telemetry.traces {
        let _ = timeout(LAST_SPANS_TIMEOUT, traces.shut_down()).await;
    }
    let state = Arc::clone(state);
    let _ = spawn_blocking(move || state.telemetry.decision_log.iter().for_each(|log| log.flush())).await;
    tracing::info!("stopped");
}

async fn set_ready(state: &State, health: &HealthReporter, is_ready: bool) {
    let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    // Whoever sees /readyz hold finds gRPC health serving too, on the way up and on the way down.
    state.is_ready.fetch_and(is_ready, Ordering::Relaxed);
    for service in ["", envoy::SERVICE_NAME] {
        health.set_service_status(service, status).await;
    }
    state.is_ready.store(is_ready, Ordering::Relaxed);
}

impl Signals {
    async fn next(&mut self) -> Shutdown {
        tokio::select! {
            _ = self.terminate.recv() => Shutdown::Graceful,
            _ = self.interrupt.recv() => Shutdown::Immediate,
        }
    }
}

/// A thread with a runtime of its own. Its tasks run in order, so a connection's answers leave in one write. A
/// multi-threaded runtime runs the task that was woken last first, which costs a system call for each answer.
fn start_check_thread() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let thread = thread::Builder::new().name("check".to_owned()).stack_size(STACK_BYTES);
    thread.spawn(move || runtime.block_on(std::future::pending::<()>())).map(|_| handle)
}

fn cannot(action: &str) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot {action}: {error}")
}
