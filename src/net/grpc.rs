//! Serves gRPC to the proxy, on hyper's HTTP/2 server.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{sleep, timeout};
use tonic::body::Body;

use super::batch::Batch;
use super::listener::{Drain, HANDSHAKE_TIMEOUT, Io, Listener};

/// What an HTTP/2 client sends first.
const PREFACE_BYTES: usize = 24;
const MAX_CONNECTIONS: usize = 65_536;
/// Generous, since a refused call is an error, which Envoy's `failure_mode_allow` lets through.
const MAX_STREAMS: u32 = 4096;

impl Listener {
    /// Serves until the drain. `connect` makes the state of a connection, which `handle` gets with each call on it.
    pub(crate) async fn serve_grpc<S, F>(
        self,
        connect: impl Fn(Drain) -> S + Clone + Send + 'static,
        handle: fn(Arc<S>, Request<Incoming>) -> F,
    ) where
        S: Send + Sync + 'static,
        F: Future<Output = Result<Response<Body>, Infallible>> + Send + 'static,
    {
        let serve = move |mut io: Box<dyn Io>, _, mut drain: Drain| {
            let state = Arc::new(connect(drain.clone()));
            async move {
                // hyper would wait for ever for a client that says nothing.
                let mut preface = [0; PREFACE_BYTES];
                if !matches!(timeout(HANDSHAKE_TIMEOUT, io.read_exact(&mut preface)).await, Ok(Ok(_))) {
                    return;
                }
                let calls = Arc::downgrade(&state);
                let service = service_fn(move |request| handle(Arc::clone(&state), request));
                let io = Unvectored { unread: Bytes::copy_from_slice(&preface), io };
                let batch = Batch::default();
                let mut connection = pin!(http2(batch.clone()).serve_connection(TokioIo::new(io), service));
                tokio::select! {
                    ended = batch.drive(connection.as_mut()) => return log_failure(ended),
                    () = drain.begun() => connection.as_mut().graceful_shutdown(),
                }
                // An idle client may never acknowledge the GOAWAY.
                let turns_idle = async {
                    let mut was_idle = false;
                    loop {
                        sleep(Duration::from_millis(500)).await;
                        let is_idle = calls.strong_count() <= 1;
                        if std::mem::replace(&mut was_idle, is_idle) && is_idle {
                            return;
                        }
                    }
                };
                tokio::select! {
                    ended = batch.drive(connection) => log_failure(ended),
                    () = turns_idle => {}
                }
            }
        };
        self.accept_each(MAX_CONNECTIONS, serve).await;
    }
}

fn http2(batch: Batch) -> Builder<Batch> {
    let mut builder = Builder::new(batch);
    builder
        .initial_stream_window_size(1 << 20)
        .initial_connection_window_size(4 << 20)
        .max_header_list_size(256 << 10)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .auto_date_header(false);
    builder
}

fn log_failure(ended: hyper::Result<()>) {
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection failed");
    }
}

/// Hides vectored writes from h2. With them it batches only frames below 256 bytes, and each answer costs a
/// system call of its own.
struct Unvectored {
    /// Read from `io` already, and still to be passed on.
    unread: Bytes,
    io: Box<dyn Io>,
}

impl AsyncRead for Unvectored {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Unvectored {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
