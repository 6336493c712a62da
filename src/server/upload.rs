//! Collects the one message of a unary gRPC call, within limits.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::request::Malformed;

/// A flag for compression, then the length.
pub(super) const PREFIX_BYTES: usize = 5;
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const BYTES_PER_CONNECTION: usize = 4 * MAX_MESSAGE_BYTES;

/// What the unanswered calls of one connection may hold together.
#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

#[derive(Default)]
pub(super) struct Upload {
    /// A message that comes in one frame stays in the connection's buffer.
    first: Bytes,
    gathered: Vec<u8>,
    charge: Option<OwnedSemaphorePermit>,
    problem: Option<Malformed>,
}

impl Budget {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(BYTES_PER_CONNECTION)))
    }
}

impl Upload {
    /// Reads to the end even past a limit, since a client may not listen for the denial before it has sent all.
    pub(super) fn poll(
        &mut self,
        body: &mut RecvStream,
        budget: &Budget,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), h2::Error>> {
        while !body.is_end_stream() {
            let Some(chunk) = ready!(body.poll_data(cx)).transpose()? else { break };
            body.flow_control().release_capacity(chunk.len())?;
            self.push(chunk, budget);
        }
        Poll::Ready(Ok(()))
    }

    /// Moves the bytes out of the connection's buffer and onto its budget, before the call waits for anything.
    pub(super) fn detach(&mut self, budget: &Budget) {
        let first = std::mem::take(&mut self.first);
        self.gather(&first, budget);
    }

    pub(super) fn refuse(&mut self, problem: Malformed) {
        *self = Self { problem: self.problem.or(Some(problem)), ..Self::default() };
    }

    pub(super) fn message(&self) -> Result<&[u8], Malformed> {
        let bytes = if self.first.is_empty() { &self.gathered[..] } else { &self.first[..] };
        match (self.problem, bytes.split_first_chunk::<PREFIX_BYTES>()) {
            (Some(problem), _) => Err(problem),
            (_, Some(([0, length @ ..], message))) if u32::from_be_bytes(*length) as usize == message.len() => {
                Ok(message)
            }
            (_, Some(([1, ..], _))) => Err(Malformed("the check is compressed")),
            _ => Err(Malformed("the call does not hold exactly one message")),
        }
    }

    fn push(&mut self, chunk: Bytes, budget: &Budget) {
        if self.first.is_empty() && self.gathered.is_empty() {
            self.first = chunk;
        } else if !chunk.is_empty() {
            self.detach(budget);
            self.gather(&chunk, budget);
        }
    }

    fn gather(&mut self, bytes: &[u8], budget: &Budget) {
        if self.problem.is_some() {
            return;
        }
        if self.gathered.len() + bytes.len() > PREFIX_BYTES + MAX_MESSAGE_BYTES {
            return self.refuse(Malformed("the check is larger than 64 MiB"));
        }
        match (Arc::clone(&budget.0).try_acquire_many_owned(bytes.len() as u32), &mut self.charge) {
            (Ok(more), Some(charge)) => charge.merge(more),
            (Ok(first), charge) => *charge = Some(first),
            (Err(_), _) => return self.refuse(Malformed("the connection has too many large checks under way")),
        }
        self.gathered.extend_from_slice(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn upload(chunks: &[&[u8]], budget: &Budget) -> Upload {
        let mut upload = Upload::default();
        chunks.iter().for_each(|chunk| upload.push(Bytes::copy_from_slice(chunk), budget));
        upload
    }

    #[test]
    fn a_message_may_be_split_anywhere() {
        let framed = b"\0\0\0\0\x03abc";
        for at in 0..=framed.len() {
            assert_eq!(upload(&[&framed[..at], b"", &framed[at..]], &Budget::new()).message(), Ok(&b"abc"[..]));
        }
    }

    #[test]
    fn anything_but_one_plain_message_is_refused() {
        for framed in
            [&b""[..], b"\0\0\0", b"\0\0\0\0\x03ab", b"\0\0\0\0\x01a\0\0\0\0\0", b"\x01\0\0\0\x01a", b"\x02\0\0\0\0"]
        {
            assert!(upload(&[framed], &Budget::new()).message().is_err(), "{framed:?}");
        }
    }

    #[test]
    fn calls_share_a_budget_and_give_it_back() {
        let budget = Budget(Arc::new(Semaphore::new(12)));
        let chunks: [&[u8]; 2] = [b"\0\0\0\0\x03", b"abc"];
        let first = upload(&chunks, &budget);
        assert!(first.message().is_ok());
        assert!(upload(&chunks, &budget).message().is_err());
        drop(first);
        assert!(upload(&chunks, &budget).message().is_ok());
    }
}
