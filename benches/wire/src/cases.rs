//! Lines of `REASON<tab>REQUEST`, encoded as the checks that Envoy would send for a browser.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;

use envoy_types::pb::envoy::config::core::v3::{Address, SocketAddress, address, socket_address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use prost::Message;
use serde::Deserialize;

use crate::Result;

/// Replaced by a new number each time a check is sent, which makes an endless supply of forged tokens.
const SERIAL: &[u8; 16] = b"################";

const BROWSER_HEADERS: [(&str, &str); 7] = [
    (":scheme", "https"),
    ("accept", "application/json, text/plain, */*"),
    ("accept-encoding", "gzip, deflate, br"),
    ("accept-language", "en-GB,en;q=0.9"),
    ("user-agent", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"),
    ("x-forwarded-proto", "https"),
    ("x-request-id", "6f1d3c0a-52b7-4e19-9c44-0b8a7d2e5f61"),
];

pub(crate) struct Case {
    pub(crate) allowed: bool,
    message: Vec<u8>,
    serial_at: Option<usize>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    url: Option<String>,
    destination: Option<String>,
    source_ip: String,
    #[serde(default)]
    token: String,
    #[serde(default)]
    cookie: String,
}

impl Case {
    pub(crate) fn read_all(file: &Path) -> Result<Vec<Self>> {
        std::fs::read_to_string(file)?.lines().map(Self::read).collect()
    }

    fn read(line: &str) -> Result<Self> {
        let (reason, json) = line.split_once('\t').ok_or("expected REASON<tab>REQUEST")?;
        let fields: Fields = serde_json::from_str(json)?;
        let is_forged = fields.token.contains('#');
        let message = check_request(fields)?.encode_to_vec();
        let serial_at = is_forged.then(|| message.windows(SERIAL.len()).position(|window| window == SERIAL)).flatten();
        Ok(Self { allowed: reason == "granted", message, serial_at })
    }

    /// With gRPC's five-byte prefix.
    pub(crate) fn framed_len(&self) -> usize {
        5 + self.message.len()
    }

    pub(crate) fn write(&self, serial: u64, out: &mut Vec<u8>) {
        out.push(0);
        out.extend((self.message.len() as u32).to_be_bytes());
        let start = out.len();
        out.extend(&self.message);
        if let Some(at) = self.serial_at {
            out[start + at..][..SERIAL.len()].copy_from_slice(format!("{serial:016x}").as_bytes());
        }
    }
}

fn check_request(fields: Fields) -> Result<CheckRequest> {
    let (method, host, path, credential) = match (&fields.url, &fields.destination) {
        (Some(url), _) => {
            let url = url.strip_prefix("https://").ok_or("no https URL")?;
            let (host, path) = url.split_at(url.find('/').ok_or("no path")?);
            ("GET", host, path, "authorization")
        }
        (None, Some(destination)) => ("CONNECT", destination.as_str(), "", "proxy-authorization"),
        (None, None) => return Err("a request needs a URL or a destination".into()),
    };
    let bearer = if fields.token.is_empty() { String::new() } else { format!("Bearer {}", fields.token) };
    let own = [
        (":authority", host),
        (":method", method),
        (":path", path),
        ("x-forwarded-for", &fields.source_ip),
        (credential, &bearer),
        ("cookie", &fields.cookie),
    ];
    let headers = BROWSER_HEADERS.into_iter().chain(own).filter(|(_, value)| !value.is_empty());
    let http = HttpRequest {
        id: "10245871399712340417".to_owned(),
        method: method.to_owned(),
        headers: headers.map(|(name, value)| (name.to_owned(), value.to_owned())).collect::<HashMap<_, _>>(),
        path: path.to_owned(),
        host: host.to_owned(),
        scheme: "https".to_owned(),
        protocol: "HTTP/2".to_owned(),
        ..Default::default()
    };
    let attributes = AttributeContext {
        source: Some(peer(SocketAddr::new(fields.source_ip.parse()?, 50123))),
        destination: Some(peer("192.0.2.1:8443".parse()?)),
        request: Some(Request { time: Some(Default::default()), http: Some(http) }),
        ..Default::default()
    };
    Ok(CheckRequest { attributes: Some(attributes) })
}

fn peer(socket: SocketAddr) -> Peer {
    let socket = SocketAddress {
        address: socket.ip().to_string(),
        port_specifier: Some(socket_address::PortSpecifier::PortValue(socket.port().into())),
        ..Default::default()
    };
    Peer { address: Some(Address { address: Some(address::Address::SocketAddress(socket)) }), ..Default::default() }
}
