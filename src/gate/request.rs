//! What a proxy reports of a web request or a TCP connection, whichever proxy it is.

use std::net::{IpAddr, SocketAddr};

use crate::request::{Access, Address, Context, Destination, Headers, Malformed, Millis, Route, Web, host, path};

const MAX_REQUEST_ID_BYTES: usize = 128;

pub(crate) struct Request<'a> {
    /// The address that the connection comes from.
    pub source: Option<IpAddr>,
    /// The SPIFFE ids of the connection's two ends, or empty.
    pub peer: &'a str,
    pub workload: &'a str,
    /// The address that the connection was made to.
    pub socket: Option<SocketAddr>,
    /// Absent for a TCP connection.
    pub http: Option<Http<'a>>,
    /// What the proxy's own configuration adds.
    pub route: Result<(Route<'a>, Context), Malformed>,
}

/// An HTTP request, as the client sent it.
pub(crate) struct Http<'a> {
    /// The proxy's id for the stream.
    pub id: &'a str,
    pub method: &'a str,
    /// `http`, `https`, or empty.
    pub scheme: &'a str,
    pub host: &'a str,
    /// The path with its query.
    pub target: &'a str,
    pub headers: Headers<'a>,
}

impl<'a> Request<'a> {
    /// The normalised access, with an anonymous caller.
    pub(super) fn to_access(&'a self, origin: Option<IpAddr>, time: Millis) -> Result<Access<'a>, Malformed> {
        let socket = self.socket.map(|socket| Destination { address: Address::Ip(socket.ip()), port: socket.port() });
        let (web, destination) = match &self.http {
            None => (None, Some(socket.ok_or(Malformed("the check has neither a request nor a destination address"))?)),
            // Here the socket is the proxy's own listener.
            Some(http) if http.is_tunnel() => (None, Some(host::destination(http.host)?)),
            Some(http) => (Some(Web::read(http.method, http.host, http.target, http.headers.clone())?), socket),
        };
        let (route, context) = self.route.clone()?;
        Ok(Access {
            is_connect: self.http.is_some() && web.is_none(),
            web,
            destination,
            origin,
            time,
            workload: Some(self.workload.trim()).filter(|id| !id.is_empty()).map(Into::into),
            route,
            context,
            ..Access::default()
        })
    }
}

impl Http<'_> {
    /// An extended CONNECT, such as a WebSocket over HTTP/2, has a path and is read as a web request.
    pub(super) fn is_tunnel(&self) -> bool {
        self.method == "CONNECT" && self.target.is_empty()
    }

    /// Whether a browser says that it is not loading a page, so that nobody would see a sign-in form.
    pub(super) fn is_in_background(&self) -> bool {
        self.header("upgrade").is_some() || self.header("sec-fetch-mode").is_some_and(|mode| mode != "navigate")
    }

    /// The first value of a header.
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    /// The host and path as they came, without the user information and query where secrets travel.
    pub(crate) fn loggable_target(&self) -> (&str, &str) {
        (self.host.rsplit('@').next().unwrap_or_default(), path::without_query(self.target))
    }

    /// The id that the proxy's access log has too, if it is harmless wherever it is shown.
    pub(super) fn request_id(&self) -> Option<&str> {
        let is_safe =
            |byte: u8| byte.is_ascii_alphanumeric() | matches!(byte, b'-' | b'_' | b'.' | b':' | b'=' | b'+' | b'/');
        // Without branches, which a random id would have mispredicted at every other byte.
        let is_plain = |id: &&str| {
            (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && id.bytes().fold(true, |all, byte| all & is_safe(byte))
        };
        self.header("x-request-id").filter(is_plain).or_else(|| Some(self.id).filter(is_plain))
    }
}
