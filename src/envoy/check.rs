//! The fields of a `CheckRequest` that we read, borrowed from its bytes.
//!
//! Field numbers are those of `proto/envoy/authorization.proto`. As protocol buffers demand, a message that occurs
//! twice is merged, and of two values or map entries the later counts.

use std::borrow::Cow;
use std::net::IpAddr;

use super::wire::{Field, read};
use crate::request::{Headers, Malformed, parse_ip, path};

/// Envoy's own limit is 100 headers by default. Without one, a check could take many times its size in memory.
const MAX_ENTRIES: usize = 10_000;
const METADATA_NAMESPACE: &str = "iamgate";
const MAX_REQUEST_ID_BYTES: usize = 128;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Check<'a> {
    pub(super) source: Peer<'a>,
    pub(super) destination: Peer<'a>,
    pub(super) http: Option<Http<'a>>,
    pub(super) extensions: Vec<(&'a str, &'a str)>,
    /// Our namespace of the dynamic metadata: an encoded `Struct`, in as many pieces as it came in.
    pub(super) metadata: Vec<&'a [u8]>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Peer<'a> {
    pub address: &'a str,
    pub port: Option<u32>,
    pub principal: &'a str,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Http<'a> {
    pub id: &'a str,
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub headers: Vec<(&'a str, &'a str)>,
    pub raw_headers: Vec<(&'a str, Cow<'a, str>)>,
}

impl<'a> Check<'a> {
    pub(crate) fn decode(message: &'a [u8]) -> Result<Self, Malformed> {
        let mut check = Self::default();
        read(message, |number, field| if number == 1 { check.merge_attributes(field.bytes()?) } else { Ok(()) })?;
        keep_last_of_each_key(&mut check.extensions);
        if let Some(http) = &mut check.http {
            keep_last_of_each_key(&mut http.headers);
        }
        Ok(check)
    }

    /// The id that Envoy's access log has too, if it is harmless wherever it is shown.
    pub(crate) fn request_id(&self) -> Option<&str> {
        let is_plain = |id: &&str| {
            (1..=MAX_REQUEST_ID_BYTES).contains(&id.len())
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/".contains(&byte))
        };
        self.header("x-request-id").filter(is_plain).or(self.http.as_ref().map(|http| http.id).filter(is_plain))
    }

    /// The first value of a header.
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.header_entries().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The host and path as they came, without the user information and query where secrets travel.
    pub(crate) fn raw_target(&self) -> Option<(&str, &str)> {
        let http = self.http.as_ref()?;
        Some((http.host.rsplit('@').next().unwrap_or_default(), path::without_query(http.path)))
    }

    pub(super) fn header_entries(&self) -> impl Iterator<Item = (&str, &str)> {
        let (joined, raw) = self.http.as_ref().map(|http| (&*http.headers, &*http.raw_headers)).unwrap_or_default();
        joined.iter().copied().chain(raw.iter().map(|(name, value)| (*name, value.as_ref())))
    }

    pub(super) fn headers(&self) -> Headers<'_> {
        let entries = self.header_entries();
        let mut headers = Headers::with_capacity(entries.size_hint().0);
        entries.for_each(|(name, value)| headers.push(name, value.into()));
        headers
    }

    fn merge_attributes(&mut self, message: &'a [u8]) -> Result<(), Malformed> {
        read(message, |number, field| match number {
            1 => self.source.merge(field.bytes()?),
            2 => self.destination.merge(field.bytes()?),
            4 => read(field.bytes()?, |number, field| match number {
                2 => self.http.get_or_insert_with(Http::new).merge(field.bytes()?),
                _ => Ok(()),
            }),
            10 => push(&mut self.extensions, text_entry(field)?),
            11 => read(field.bytes()?, |number, field| match number {
                1 => self.merge_namespace(field.bytes()?),
                _ => Ok(()),
            }),
            _ => Ok(()),
        })
    }

    fn merge_namespace(&mut self, entry: &'a [u8]) -> Result<(), Malformed> {
        let (mut name, mut pieces) = ("", Vec::new());
        read(entry, |number, field| match number {
            1 => field.text().map(|text| name = text),
            2 => push(&mut pieces, field.bytes()?),
            _ => Ok(()),
        })?;
        if name == METADATA_NAMESPACE {
            self.metadata = pieces;
        }
        Ok(())
    }
}

impl<'a> Peer<'a> {
    pub(super) fn ip(&self) -> Option<IpAddr> {
        parse_ip(self.address)
    }

    fn merge(&mut self, message: &'a [u8]) -> Result<(), Malformed> {
        read(message, |number, field| match number {
            1 => read(field.bytes()?, |number, field| match number {
                1 => self.merge_socket_address(field.bytes()?),
                // A pipe or an internal address, which displaces a socket address.
                2 | 3 => field.bytes().map(|_| (self.address, self.port) = ("", None)),
                _ => Ok(()),
            }),
            4 => field.text().map(|text| self.principal = text),
            _ => Ok(()),
        })
    }

    fn merge_socket_address(&mut self, message: &'a [u8]) -> Result<(), Malformed> {
        read(message, |number, field| match number {
            2 => field.text().map(|text| self.address = text),
            3 => field.number().map(|port| self.port = Some(port as u32)),
            // A named port, which displaces a number.
            4 => field.text().map(|_| self.port = None),
            _ => Ok(()),
        })
    }
}

impl<'a> Http<'a> {
    /// An extended CONNECT, such as a WebSocket over HTTP/2, has a path and is read as a web request.
    pub(super) fn is_tunnel(&self) -> bool {
        self.method == "CONNECT" && self.path.is_empty()
    }

    fn new() -> Self {
        Self { headers: Vec::with_capacity(24), ..Self::default() }
    }

    fn merge(&mut self, message: &'a [u8]) -> Result<(), Malformed> {
        read(message, |number, field| match number {
            1 => field.text().map(|text| self.id = text),
            2 => field.text().map(|text| self.method = text),
            3 => push(&mut self.headers, text_entry(field)?),
            4 => field.text().map(|text| self.path = text),
            5 => field.text().map(|text| self.host = text),
            // Scheme, query, fragment, protocol and body: unused, but declared as text.
            6..=8 | 10 | 11 => field.text().map(drop),
            13 => read(field.bytes()?, |number, field| match number {
                1 => push(&mut self.raw_headers, raw_header(field)?),
                _ => Ok(()),
            }),
            _ => Ok(()),
        })
    }
}

fn text_entry(entry: Field<'_>) -> Result<(&str, &str), Malformed> {
    let (mut key, mut value) = ("", "");
    read(entry.bytes()?, |number, field| match number {
        1 => field.text().map(|text| key = text),
        2 => field.text().map(|text| value = text),
        _ => Ok(()),
    })?;
    Ok((key, value))
}

fn raw_header(header: Field<'_>) -> Result<(&str, Cow<'_, str>), Malformed> {
    let (mut name, mut value, mut raw) = ("", "", [].as_slice());
    read(header.bytes()?, |number, field| match number {
        1 => field.text().map(|text| name = text),
        2 => field.text().map(|text| value = text),
        3 => field.bytes().map(|bytes| raw = bytes),
        _ => Ok(()),
    })?;
    Ok((name, if raw.is_empty() { value.into() } else { as_envoy_text(raw) }))
}

/// Puts `!` for each byte that is not UTF-8, as Envoy does in the other encoding of headers.
fn as_envoy_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::Borrowed).unwrap_or_else(|_| {
        let pieces = bytes
            .utf8_chunks()
            .flat_map(|chunk| std::iter::once(chunk.valid()).chain(std::iter::repeat_n("!", chunk.invalid().len())));
        Cow::Owned(pieces.collect())
    })
}

fn push<T>(entries: &mut Vec<T>, entry: T) -> Result<(), Malformed> {
    if entries.len() >= MAX_ENTRIES {
        return Err(Malformed("the check has too many headers or other entries"));
    }
    entries.push(entry);
    Ok(())
}

fn keep_last_of_each_key(entries: &mut Vec<(&str, &str)>) {
    // Envoy never repeats a key, and among few entries that is quicker seen than sorted out.
    let is_repeated = |(index, entry): (usize, &(&str, &str))| entries.iter().take(index).any(|seen| seen.0 == entry.0);
    if entries.len() > 32 || entries.iter().enumerate().any(is_repeated) {
        entries.reverse();
        entries.sort_by_key(|entry| entry.0);
        entries.dedup_by_key(|entry| entry.0);
    }
}
