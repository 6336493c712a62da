//! The gRPC listener. Checks are answered on the connection's own task; other calls go to tonic.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::{Connection, SendResponse};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::timeout;
use tonic::service::Routes;

use super::check::Arrival;
use super::listener::{Drain, HANDSHAKE_LIMIT, Io, Listener};
use super::services::forward;
use super::spans::TraceParent;
use super::state::State;
use super::upload::{Budget, Upload};
use crate::envoy;
use crate::identity::KeyWait;
use crate::request::Malformed;

const MAX_CONNECTIONS: usize = 65_536;
const MAX_STREAMS: u32 = 4096;
const MAX_BATCH_SIZE: usize = 128;
const UPLOAD_LIMIT: Duration = Duration::from_secs(30);
/// h2 gives each larger frame a system call of its own; smaller ones leave together.
const MAX_BATCHED_FRAME_BYTES: usize = 1023;

type Stream = (Request<RecvStream>, SendResponse<Bytes>);

struct Session {
    state: Arc<State>,
    routes: Routes,
    budget: Budget,
    drain: Drain,
}

struct Call {
    body: RecvStream,
    respond: SendResponse<Bytes>,
    upload: Upload,
    arrival: Arrival,
}

pub(super) async fn serve(listener: Listener, state: Arc<State>, routes: Routes) {
    let serve = move |io, _, drain| {
        let session = Session { state: Arc::clone(&state), routes: routes.clone(), budget: Budget::new(), drain };
        async move {
            if let Err(error) = session.run(io).await {
                tracing::debug!(%error, "a connection failed");
            }
        }
    };
    listener.accept_each(MAX_CONNECTIONS, serve).await;
}

impl Session {
    async fn run(&self, io: Box<dyn Io>) -> Result<(), h2::Error> {
        // Generous where Envoy could reach a limit: a refused call is an error, which `failure_mode_allow` admits.
        let handshake = h2::server::Builder::new()
            .initial_window_size(1 << 20)
            .initial_connection_window_size(4 << 20)
            .max_header_list_size(256 << 10)
            .max_concurrent_streams(MAX_STREAMS)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .handshake(Unvectored(io));
        let mut drain = self.drain.clone();
        let mut connection =
            timeout(HANDSHAKE_LIMIT, handshake).await.unwrap_or(Err(h2::Reason::SETTINGS_TIMEOUT.into()))?;
        let mut batch = Vec::new();
        tokio::select! {
            ended = poll_fn(|cx| self.poll(&mut connection, &mut batch, cx)) => return ended,
            () = drain.begun() => connection.graceful_shutdown(),
        }
        // An idle client may never acknowledge the goodbye.
        loop {
            match timeout(Duration::from_secs(1), poll_fn(|cx| self.poll(&mut connection, &mut batch, cx))).await {
                Ok(ended) => return ended,
                Err(_) if !connection.has_streams() => return Ok(()),
                Err(_) => {}
            }
        }
    }

    /// Takes every call that has arrived before it answers any, so that the answers leave in one write.
    fn poll(
        &self,
        connection: &mut Connection<Unvectored, Bytes>,
        batch: &mut Vec<Stream>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), h2::Error>> {
        loop {
            while batch.len() < MAX_BATCH_SIZE {
                match connection.poll_accept(cx)? {
                    Poll::Ready(Some(stream)) => batch.push(stream),
                    Poll::Ready(None) => return Poll::Ready(Ok(())),
                    Poll::Pending => break,
                }
            }
            if batch.is_empty() {
                return Poll::Pending;
            }
            batch.drain(..).for_each(|stream| self.dispatch(stream));
        }
    }

    fn dispatch(&self, (request, respond): Stream) {
        if request.uri().path() != envoy::CHECK_METHOD {
            tokio::spawn(forward(self.routes.clone(), request, respond, self.drain.clone()));
            return;
        }
        let trace = self.state.spans.as_ref().and_then(|_| request.headers().get("traceparent")?.to_str().ok());
        let arrival = Arrival { at: Instant::now(), trace: trace.and_then(TraceParent::parse) };
        let mut call = Call { body: request.into_body(), respond, upload: Upload::default(), arrival };
        let fetch = match call.upload.poll(&mut call.body, &self.budget, &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => match call.answer(&self.state, true) {
                Ok(()) => return,
                Err(fetch) => Some(fetch),
            },
            // The client has cancelled the call.
            Poll::Ready(Err(_)) => return,
            Poll::Pending => None,
        };
        call.upload.detach(&self.budget);
        tokio::spawn(call.finish(Arc::clone(&self.state), self.budget.clone(), fetch));
    }
}

impl Call {
    /// For a call that has to wait: for the rest of its message, or for its issuer's keys.
    async fn finish(mut self, state: Arc<State>, budget: Budget, mut fetch: Option<KeyWait>) {
        if fetch.is_none() {
            match timeout(UPLOAD_LIMIT, poll_fn(|cx| self.upload.poll(&mut self.body, &budget, cx))).await {
                Ok(Ok(())) => {}
                Ok(Err(_)) => return,
                Err(_) => self.upload.refuse(Malformed("the check did not arrive within 30 s")),
            }
            fetch = self.answer(&state, true).err();
        }
        if let Some(fetch) = fetch {
            self.upload.detach(&budget);
            tokio::select! {
                () = fetch.finished() => {}
                _ = poll_fn(|cx| self.respond.poll_reset(cx)) => {}
            }
            let _ = self.answer(&state, false);
        }
    }

    fn answer(&mut self, state: &State, may_wait: bool) -> Result<(), KeyWait> {
        let response = state.answer(self.upload.message(), &self.arrival, may_wait)?;
        // Fails only if the client has gone.
        let _ = self.send(response.into());
        Ok(())
    }

    fn send(&mut self, mut message: Bytes) -> Result<(), h2::Error> {
        let mut head = Response::new(());
        head.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
        let mut stream = self.respond.send_response(head, false)?;
        while message.len() > MAX_BATCHED_FRAME_BYTES && message.len() < 4 * MAX_BATCHED_FRAME_BYTES {
            stream.send_data(message.split_to(MAX_BATCHED_FRAME_BYTES), false)?;
        }
        stream.send_data(message, false)?;
        let mut trailers = HeaderMap::with_capacity(1);
        trailers.insert(const { HeaderName::from_static("grpc-status") }, const { HeaderValue::from_static("0") });
        stream.send_trailers(trailers)
    }
}

/// Hides vectored writes from h2, which with them batches only frames below 256 bytes.
struct Unvectored(Box<dyn Io>);

impl AsyncRead for Unvectored {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Unvectored {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
