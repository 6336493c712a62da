//! Serves HTTP/1 and HTTP/2 on a listener, for everything but checks.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use http::Request;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::time::{sleep, timeout};
use tower_service::Service;

use super::listener::Listener;

const MAX_CONNECTIONS: usize = 512;
const MAX_STREAMS: u32 = 64;
/// How long a request's headers may take to arrive.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a handler may take to read the body and begin its response.
const HANDLER_TIMEOUT: Duration = Duration::from_secs(60);

impl Listener {
    /// Serves in the background until the drain. A handler limits the size of the bodies that it reads.
    ///
    /// Over TCP, a request has its peer's `SocketAddr` among its extensions.
    pub(crate) fn serve_http(self, router: Router) {
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
        builder.http2().timer(TokioTimer::new()).keep_alive_interval(IDLE_TIMEOUT).max_concurrent_streams(MAX_STREAMS);
        tokio::spawn(self.accept_each(MAX_CONNECTIONS, move |io, peer, mut drain| {
            let has_request = Arc::new(AtomicBool::new(false));
            let (router, saw_request) = (router.clone(), Arc::clone(&has_request));
            let service = service_fn(move |mut request: Request<Incoming>| {
                if let Some(peer) = peer {
                    request.extensions_mut().insert(peer);
                }
                saw_request.store(true, Ordering::Relaxed);
                let response = timeout(HANDLER_TIMEOUT, router.clone().call(request));
                async { response.await.map(|Ok(response)| response) }
            });
            let connection = builder.serve_connection(TokioIo::new(io), service).into_owned();
            async move {
                let mut connection = pin!(connection);
                // hyper waits without a limit for the bytes that tell it the protocol.
                let stays_silent = async {
                    sleep(IDLE_TIMEOUT).await;
                    !has_request.load(Ordering::Relaxed)
                };
                tokio::select! {
                    _ = connection.as_mut() => {}
                    true = stays_silent => {}
                    () = drain.begun() => {
                        connection.as_mut().graceful_shutdown();
                        let _ = connection.await;
                    }
                }
            }
        }));
    }
}
