//! Whom a policy trusts to say who is calling.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::issuer::{self, IssuerSettings};
use super::record::record;
use super::sign_in::SignInSettings;
use super::{Diagnostics, Issuer, OneOrMore, SignIn, Spanned};

/// Headers that a request needs, or that have a meaning of their own here.
const RESERVED_HEADERS: [&str; 5] = ["authorization", "proxy-authorization", "cookie", "host", "x-forwarded-for"];

record! {
    /// Issuers of tokens, SPIFFE peers and proxies.
    IdentitySettings "identity" {
        issuers: Vec<IssuerSettings>,
        /// The cookie, or cookies, that may hold the token.
        cookie: Option<OneOrMore<Spanned<String>>>,
        /// Further headers that may hold a bare token. They are removed from every allowed request.
        headers: Vec<Spanned<String>>,
        /// Signs browsers in with OpenID Connect.
        sign_in: Option<SignInSettings>,
        /// Tells apps the caller's groups, in a header and in the assertion.
        forward_groups: bool,
        /// Where to send a browser that is not signed in. {{url}} is the page that it asked for.
        login_url: Option<Spanned<String>>,
        /// SPIFFE trust domains whose peers are honoured.
        trust_domains: Vec<Spanned<String>>,
        /// SPIFFE ids of peers that relay for others.
        gateways: Vec<Spanned<String>>,
        /// CIDRs of HTTP proxies that append to x-forwarded-for.
        trusted_proxies: Vec<Spanned<String>>,
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Identity {
    pub issuers: Vec<Issuer>,
    pub cookies: Vec<String>,
    /// In lower case.
    pub headers: Vec<String>,
    pub sign_in: Option<SignIn>,
    pub forward_groups: bool,
    pub login_url: Option<String>,
    pub trust_domains: Vec<String>,
    pub gateways: Vec<String>,
    pub trusted_proxies: Vec<IpNetwork>,
}

impl Identity {
    /// Whether a browser that is not signed in is sent somewhere to do so.
    pub(crate) fn redirects_browsers(&self) -> bool {
        self.login_url.is_some() || self.sign_in.is_some()
    }
}

impl IdentitySettings {
    pub(super) fn validate(&self, diagnostics: &mut Diagnostics) -> Identity {
        let issuers = issuer::validate_all(&self.issuers, diagnostics);
        let cookies = self.cookie.as_ref().map_or(&[][..], |cookies| &cookies.0);
        let is_cookie = |name: &str| name.bytes().all(|byte| byte.is_ascii_graphic() && !b"=;,\"".contains(&byte));
        let login_url =
            each(self.login_url.as_slice(), "a URL such as https://login.example.com/start", diagnostics, |url| {
                let has_start = url.starts_with("https://") || url.starts_with("http://") || url.starts_with('/');
                (has_start && url.bytes().all(|byte| byte.is_ascii_graphic())).then(|| url.to_owned())
            });
        let read_header = |name: &str| {
            let name = http::HeaderName::try_from(name).ok()?.as_str().to_owned();
            (!RESERVED_HEADERS.contains(&name.as_str()) && !name.starts_with("x-goog-authenticated-")).then_some(name)
        };
        if let (Some(_), Some(url)) = (&self.sign_in, &self.login_url) {
            diagnostics.error(url.span, "loginUrl and signIn both say where a browser signs in").hint("keep one");
        }
        Identity {
            sign_in: self.sign_in.as_ref().map(|settings| settings.validate(&issuers, diagnostics)),
            issuers,
            headers: each(&self.headers, "the name of a header that holds only a token", diagnostics, read_header),
            forward_groups: self.forward_groups,
            cookies: each(cookies, "a cookie's name", diagnostics, |name| is_cookie(name).then(|| name.to_owned())),
            login_url: login_url.into_iter().next(),
            trust_domains: each(&self.trust_domains, "a trust domain such as cluster.local", diagnostics, domain),
            gateways: each(&self.gateways, SPIFFE_ID, diagnostics, spiffe_id),
            trusted_proxies: each(
                &self.trusted_proxies,
                "an address, or a CIDR without host bits",
                diagnostics,
                |text| {
                    let network: IpNetwork =
                        text.parse().ok().filter(|_| text.split('/').next().is_some_and(is_plain_ip))?;
                    (network.network() == network.ip()).then_some(network)
                },
            ),
        }
    }
}

pub(crate) const SPIFFE_ID: &str = "a SPIFFE id such as spiffe://cluster.local/ns/edge/sa/ingress";

/// Reads `spiffe://TRUST_DOMAIN/PATH`, putting the trust domain in lower case.
pub(crate) fn spiffe_id(text: &str) -> Option<String> {
    let (trust_domain, path) = text.strip_prefix("spiffe://")?.split_once('/')?;
    let is_path = !path.is_empty() && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'*');
    domain(trust_domain).filter(|_| is_path).map(|trust_domain| format!("spiffe://{trust_domain}/{path}"))
}

/// Reads a DNS name, in lower case.
pub(crate) fn domain(text: &str) -> Option<String> {
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter))
    };
    text.split('.').all(is_label).then(|| text.to_lowercase())
}

/// Reads each item, reporting those that are not what is expected.
pub(crate) fn each<T>(
    items: &[Spanned<String>],
    expected: &str,
    diagnostics: &mut Diagnostics,
    read: impl Fn(&str) -> Option<T>,
) -> Vec<T> {
    let read_one = |item: &Spanned<String>| {
        let value = read(item);
        if value.is_none() {
            diagnostics.error(item.span, format!("{:?} is malformed", item.value)).hint(format!("write {expected}"));
        }
        value
    };
    items.iter().filter_map(read_one).collect()
}

/// An IPv4-mapped network would hold no address: those are read as IPv4.
fn is_plain_ip(text: &str) -> bool {
    text.parse::<IpAddr>().is_ok_and(|ip| ip == ip.to_canonical())
}
