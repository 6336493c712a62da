//! Bounds the time and memory that a check may take before tonic decodes it.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::request::Malformed;

/// gRPC puts a compression flag and a length before each message.
pub(super) const PREFIX_BYTES: usize = 5;
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// What the unanswered checks of one connection may hold together.
pub(super) const MAX_CONNECTION_BYTES: usize = 4 * MAX_MESSAGE_BYTES;
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Two bytes of a message can decode to a few hundred, so its size alone does not bound its memory.
const MAX_FIELDS: usize = 200_000;
/// As deep as prost decodes.
const MAX_DEPTH: usize = 100;
/// The field numbers that lead to `attributes.request.http`, and those of its `body` and `raw_body`.
const HTTP_PATH: [u32; 3] = [1, 4, 2];
const BODY_FIELDS: [u32; 2] = [11, 12];

/// The one message of a call, with its prefix, and its share of the connection's budget.
pub(super) async fn receive(
    body: Incoming,
    budget: &Semaphore,
) -> Result<(Bytes, Option<SemaphorePermit<'_>>), Malformed> {
    let mut collecting = pin!(collect(body, budget));
    // Nearly every check has arrived whole by now, and needs no timer.
    let collected = match poll_immediate(&mut collecting).await {
        Some(collected) => Ok(collected),
        None => Box::pin(tokio::time::timeout(UPLOAD_TIMEOUT, collecting)).await,
    };
    let (framed, share) = collected.map_err(|_| Malformed("the check did not arrive within 30 s"))??;
    validate(&framed)?;
    Ok((framed, share))
}

/// Reads to the end even past a limit, since a client may not listen for the denial before it has sent all.
async fn collect(mut body: Incoming, budget: &Semaphore) -> Result<(Bytes, Option<SemaphorePermit<'_>>), Malformed> {
    let mut gathered = Ok((Vec::new(), None::<SemaphorePermit<'_>>));
    while let Some(frame) = body.frame().await {
        let Ok(chunk) = frame.map_err(|_| Malformed("the call was cancelled"))?.into_data() else { continue };
        let Ok((bytes, share)) = &mut gathered else { continue };
        if bytes.is_empty() && body.is_end_stream() {
            return Ok((chunk, None));
        }
        match budget.try_acquire_many(chunk.len() as u32) {
            _ if bytes.len() + chunk.len() > PREFIX_BYTES + MAX_MESSAGE_BYTES => {
                gathered = Err(Malformed("the check is larger than 64 MiB"));
            }
            Err(_) => gathered = Err(Malformed("the connection has too many large checks under way")),
            Ok(mut more) => {
                share.take().into_iter().for_each(|earlier| more.merge(earlier));
                *share = Some(more);
                bytes.extend_from_slice(&chunk);
            }
        }
    }
    gathered.map(|(bytes, share)| (bytes.into(), share))
}

fn validate(framed: &[u8]) -> Result<(), Malformed> {
    match framed.split_first_chunk::<PREFIX_BYTES>() {
        Some(([0, length @ ..], message)) if u32::from_be_bytes(*length) as usize == message.len() => {
            let may_have_too_many = message.len() > 2 * MAX_FIELDS;
            if may_have_too_many && count_fields(message, &mut Vec::new()) > MAX_FIELDS {
                return Err(Malformed("the check has too many fields"));
            }
            Ok(())
        }
        Some(([1, ..], _)) => Err(Malformed("the check is compressed")),
        _ => Err(Malformed("the call does not hold exactly one message")),
    }
}

/// An upper bound on the strings and messages in a message: without its schema, any of them may hold more.
fn count_fields(mut message: &[u8], path: &mut Vec<u32>) -> usize {
    let mut count = 0;
    while count <= MAX_FIELDS
        && let Ok((number, wire_type)) = decode_key(&mut message)
    {
        if wire_type != WireType::LengthDelimited {
            match skip_field(wire_type, number, &mut message, DecodeContext::default()) {
                Ok(()) => continue,
                Err(_) => break,
            }
        }
        let length = decode_varint(&mut message).ok().and_then(|length| usize::try_from(length).ok());
        let Some(inner) = length.and_then(|length| message.split_off(..length)) else { break };
        count += 1;
        if path.len() <= MAX_DEPTH && !(*path == HTTP_PATH && BODY_FIELDS.contains(&number)) {
            path.push(number);
            count += count_fields(inner, path);
            path.pop();
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue};
    use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
    use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
    use prost::Message;

    use super::*;

    fn framed(http: HttpRequest) -> Vec<u8> {
        let request = Some(Request { http: Some(http), time: None });
        let message = CheckRequest { attributes: Some(AttributeContext { request, ..Default::default() }) };
        [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat()
    }

    #[test]
    fn anything_but_one_plain_message_is_refused() {
        assert_eq!(validate(b"\0\0\0\0\x03abc"), Ok(()));
        for bytes in
            [&b""[..], b"\0\0\0", b"\0\0\0\0\x03ab", b"\0\0\0\0\x01a\0\0\0\0\0", b"\x01\0\0\0\x01a", b"\x02\0\0\0\0"]
        {
            assert!(validate(bytes).is_err(), "{bytes:?}");
        }
    }

    #[test]
    fn tiny_fields_are_counted_everywhere_but_in_the_body() {
        let header_map = Some(HeaderMap { headers: vec![HeaderValue::default(); MAX_FIELDS] });
        let swollen = framed(HttpRequest { header_map, ..HttpRequest::default() });
        assert!(validate(&swollen).is_err());
        let raw_body = swollen[PREFIX_BYTES..].to_vec();
        assert_eq!(validate(&framed(HttpRequest { raw_body, ..HttpRequest::default() })), Ok(()));
    }
}
