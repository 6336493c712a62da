//! Hands a check to tonic as envoy-types' `AuthorizationServer` does, but with buffers that suit it.

use std::collections::HashMap;

use bytes::{Buf, Bytes};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::HttpRequest;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::Authorization;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use futures_util::future::BoxFuture;
use http_body_util::Full;
use prost::{DecodeError, Message};
use tonic::body::Body;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic::server::{Grpc, UnaryService};
use tonic::{Request, Response, Status};
use tonic_prost::ProstEncoder;

use super::Authorizer;

/// The first size of the buffer for an answer. The generated server takes 8 KiB for each message, in and out.
const BUFFER_BYTES: usize = 512;
/// About how many headers a browser and the proxies on its way send.
const USUAL_HEADERS: usize = 28;

pub(super) async fn call(authorizer: &Authorizer, request: http::Request<Full<Bytes>>) -> http::Response<Body> {
    // `limits` has bounded the message by now.
    Grpc::new(CheckCodec).max_decoding_message_size(usize::MAX).unary(authorizer, request).await
}

impl<'a> UnaryService<Box<CheckRequest>> for &'a Authorizer {
    type Response = CheckResponse;
    type Future = BoxFuture<'a, Result<Response<CheckResponse>, Status>>;

    fn call(&mut self, request: Request<Box<CheckRequest>>) -> Self::Future {
        self.check(request.map(|check| *check))
    }
}

/// A tonic codec that leaves all encoding and decoding to prost.
struct CheckCodec;

impl Codec for CheckCodec {
    type Encode = CheckResponse;
    /// Boxed, since it is large and tonic moves it a dozen times.
    type Decode = Box<CheckRequest>;
    type Encoder = ProstEncoder<CheckResponse>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(BUFFER_BYTES, usize::MAX))
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Decoder for CheckCodec {
    type Item = Box<CheckRequest>;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Self::Item>, Status> {
        // prost reads `Bytes` faster than tonic's buffer, which makes a call for each step forward.
        let message = buffer.copy_to_bytes(buffer.remaining());
        decode(message).map(Some).map_err(|error| Status::internal(error.to_string()))
    }

    /// tonic grows the buffer to the message's length.
    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(0, usize::MAX)
    }
}

/// Decodes as `CheckRequest::decode` does, but sizes the header map first: one that grows hashes its keys again.
pub(crate) fn decode(message: Bytes) -> Result<Box<CheckRequest>, DecodeError> {
    let mut check = Box::<CheckRequest>::default();
    http_or_default(&mut check).headers = HashMap::with_capacity(USUAL_HEADERS);
    check.merge(message.clone())?;
    // Without a method, `http` may be only the one that we put there, and a TCP check would pass for a web request.
    if http_or_default(&mut check).method.is_empty() {
        check.clear();
        check.merge(message)?;
    }
    Ok(check)
}

fn http_or_default(check: &mut CheckRequest) -> &mut HttpRequest {
    check.attributes.get_or_insert_default().request.get_or_insert_default().http.get_or_insert_default()
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, attribute_context};

    use super::*;

    #[test]
    fn a_check_is_decoded_as_it_was_sent() {
        let headers = HashMap::from_iter((0..100).map(|number| (format!("x-{number}"), number.to_string())));
        let without_method = HttpRequest { headers, ..HttpRequest::default() };
        let whole = HttpRequest { method: "GET".to_owned(), ..without_method.clone() };
        let requests = [None, Some(HttpRequest::default()), Some(without_method), Some(whole)]
            .map(|http| Some(attribute_context::Request { http, time: None }));
        let attributes = requests.into_iter().chain([None]);
        let attributes = attributes.map(|request| Some(AttributeContext { request, ..AttributeContext::default() }));
        for sent in attributes.chain([None]).map(|attributes| CheckRequest { attributes }) {
            assert_eq!(*decode(sent.encode_to_vec().into()).unwrap(), sent);
        }
    }
}
