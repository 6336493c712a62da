//! Holds our decoder equal to the one that envoy-types generates.

use std::collections::BTreeMap;

use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::core::v3::{Address, HeaderMap, HeaderValue, Metadata, Pipe, address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use envoy_types::pb::google::protobuf::{Struct, Value, value};
use proptest::collection::{hash_map, vec};
use proptest::option::of as maybe;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use prost::Message;

use super::peer;
use crate::envoy::wire::{self, Writer};
use crate::envoy::{Check, check};

fn word() -> impl Strategy<Value = String> + Clone {
    select(["", "a", "b", "iamgate", "10.0.0.1", "é", &"long".repeat(40)].map(str::to_owned).to_vec())
}

fn any_peer() -> impl Strategy<Value = Peer> {
    (word(), any::<u32>(), word(), 0..4).prop_map(|(ip, port, principal, kind)| {
        let mut peer = peer(&ip, port, &principal);
        match (kind, peer.address.as_mut().and_then(|address| address.address.as_mut())) {
            (0, _) => peer.address = Some(Address { address: Some(address::Address::Pipe(Pipe::default())) }),
            (1, Some(address::Address::SocketAddress(socket))) => {
                socket.port_specifier = Some(PortSpecifier::NamedPort(ip))
            }
            _ => {}
        }
        peer
    })
}

fn any_http() -> impl Strategy<Value = HttpRequest> {
    let raw = (word(), word(), word()).prop_map(|(key, value, raw)| HeaderValue { key, value, raw_value: raw.into() });
    ([word(), word(), word(), word(), word()], hash_map(word(), word(), 0..4), maybe(vec(raw, 0..3)), any::<i64>())
        .prop_map(|([id, method, host, path, body], headers, raw, size)| {
            let header_map = raw.map(|headers| HeaderMap { headers });
            HttpRequest { id, method, host, path, body, headers, header_map, size, ..HttpRequest::default() }
        })
}

fn any_check() -> impl Strategy<Value = Vec<u8>> {
    let text = word().prop_map(|text| Value { kind: Some(value::Kind::StringValue(text)) });
    let namespaces = hash_map(word(), hash_map(word(), text, 0..3).prop_map(|fields| Struct { fields }), 0..3);
    (maybe(any_peer()), maybe(any_peer()), maybe(maybe(any_http())), hash_map(word(), word(), 0..3), maybe(namespaces))
        .prop_map(|(source, destination, request, context_extensions, metadata)| {
            let attributes = AttributeContext {
                source,
                destination,
                request: request.map(|http| Request { http, time: None }),
                context_extensions,
                metadata_context: metadata.map(|filter_metadata| Metadata { filter_metadata, ..Metadata::default() }),
                ..AttributeContext::default()
            };
            CheckRequest { attributes: Some(attributes) }.encode_to_vec()
        })
}

fn assert_same_peer(ours: &check::Peer<'_>, theirs: Option<Peer>) {
    let theirs = theirs.unwrap_or_default();
    let socket = match theirs.address.and_then(|address| address.address) {
        Some(address::Address::SocketAddress(socket)) => socket,
        _ => Default::default(),
    };
    let port = if let Some(PortSpecifier::PortValue(port)) = socket.port_specifier { Some(port) } else { None };
    assert_eq!(*ours, check::Peer { address: &socket.address, port, principal: &theirs.principal });
}

fn assert_same(message: &[u8]) {
    // What envoy-types refuses we may still read, where the fault is in a field that we skip.
    let (ours, Ok(theirs)) = (Check::decode(message), CheckRequest::decode(message)) else { return };
    let (ours, theirs) = (ours.unwrap(), theirs.attributes.unwrap_or_default());
    let assert_same_map = |ours: &[(&str, &str)], theirs: BTreeMap<String, String>| {
        let mut ours: Vec<_> = ours.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        ours.sort();
        assert_eq!(ours, Vec::from_iter(theirs));
    };
    assert_same_peer(&ours.source, theirs.source);
    assert_same_peer(&ours.destination, theirs.destination);
    assert_same_map(&ours.extensions, theirs.context_extensions.into_iter().collect());
    let namespace = theirs.metadata_context.unwrap_or_default().filter_metadata.remove("iamgate").unwrap_or_default();
    assert_eq!(Struct::decode(&*ours.metadata.concat()).unwrap(), namespace);

    let theirs = theirs.request.and_then(|request| request.http);
    assert_eq!(ours.http.is_some(), theirs.is_some());
    let (ours, theirs) = (ours.http.unwrap_or_default(), theirs.unwrap_or_default());
    assert_eq!([ours.id, ours.method, ours.host, ours.path], [theirs.id, theirs.method, theirs.host, theirs.path]);
    assert_same_map(&ours.headers, theirs.headers.into_iter().collect());
    let raw = theirs.header_map.unwrap_or_default().headers;
    assert_eq!(ours.raw_headers.len(), raw.len());
    for ((name, value), header) in ours.raw_headers.iter().zip(raw) {
        assert_eq!(*name, header.key);
        if let Ok(raw) = String::from_utf8(header.raw_value) {
            assert_eq!(*value, if raw.is_empty() { header.value } else { raw });
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn messages_in_a_row_merge_as_generated_code_merges_them(checks in vec(any_check(), 1..4)) {
        let message = checks.concat();
        prop_assert!(CheckRequest::decode(&*message).is_ok());
        assert_same(&message);
    }

    #[test]
    fn a_damaged_message_that_still_decodes_reads_the_same(mut message in any_check(), damage in vec(any::<(Index, u8)>(), 1..4)) {
        for (place, byte) in damage {
            *place.get_mut(&mut message) = byte;
        }
        assert_same(&message);
    }
}

#[test]
fn a_length_is_written_in_as_many_bytes_as_it_needs() {
    for length in [0, 127, 128, 16_383, 16_384, 3 << 20] {
        let (text, mut ours, mut theirs) = ("x".repeat(length), Vec::new(), Vec::new());
        Writer(&mut ours).text(5, &text);
        prost::encoding::string::encode(5, &text, &mut theirs);
        assert!(ours == theirs, "{length}");
    }
}

#[test]
fn depth_and_count_are_bounded() {
    const START_OF_GROUP_9: u8 = 9 << 3 | 3;
    assert_eq!(Check::decode(&vec![START_OF_GROUP_9; 1 << 20]), Err(wire::UNDECODABLE));
    let mut message = Vec::new();
    Writer(&mut message).nested(1, |out| (0..20_000).for_each(|_| out.nested(10, |_| {})));
    assert!(Check::decode(&message).unwrap_err().0.contains("too many"));
}
