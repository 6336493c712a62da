//! Whom a policy trusts to say who is calling.

use std::net::IpAddr;

use ipnetwork::IpNetwork;
use serde_json::Value;

use super::record::record;
use super::{Diagnostics, Node, OneOrMore, Read, Reader, Span, Spanned, Table};

record! {
    /// Issuers of tokens, SPIFFE peers and proxies.
    IdentitySettings "identity" {
        issuers: Vec<IssuerSettings>,
        /// The cookie, or cookies, that may hold the token.
        cookie: Option<OneOrMore<Spanned<String>>>,
        /// Where to send a browser that is not signed in.
        login_url: Option<Spanned<String>>,
        /// SPIFFE trust domains whose peers are honoured.
        trust_domains: Vec<Spanned<String>>,
        /// SPIFFE ids of peers that relay for others.
        gateways: Vec<Spanned<String>>,
        /// CIDRs of HTTP proxies that append to x-forwarded-for.
        trusted_proxies: Vec<Spanned<String>>,
    }
}

record! {
    /// An issuer of JWTs.
    IssuerSettings "an issuer" {
        /// The `iss` claim, exactly.
        issuer: Spanned<String>,
        /// A token must have one of these as its `aud`.
        audiences: Spanned<Vec<String>>,
        /// A key set on disk. With neither this nor jwksUri, keys come from OIDC discovery.
        jwks_file: Option<KeyFile>,
        /// The key set's HTTPS address.
        jwks_uri: Option<Spanned<String>>,
        /// The only people and groups that it may vouch for.
        email_domains: Option<Spanned<Vec<Spanned<String>>>>,
        /// `email` by default.
        email_claim: Option<String>,
        /// `email_verified` by default.
        email_verified_claim: Option<String>,
        /// `groups` by default.
        groups_claim: Option<String>,
        /// Goes before each claimed group name that is no address.
        group_prefix: Option<String>,
        /// Claims that a token must have, each with its value or a list of accepted values.
        required_claims: Option<Table<OneOrMore<Value>>>,
        /// Excuses a missing email_verified, never a false one.
        trust_email: bool,
        /// Makes its callers the subjects of this workforce or workload identity pool.
        pool: Option<Spanned<String>>,
        /// For a pool: attribute NAME, and the claim that holds it.
        attributes: Table<String>,
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Identity {
    pub issuers: Vec<Issuer>,
    pub cookies: Vec<String>,
    pub login_url: Option<String>,
    pub trust_domains: Vec<String>,
    pub gateways: Vec<String>,
    pub trusted_proxies: Vec<IpNetwork>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Issuer {
    pub issuer: String,
    pub span: Span,
    pub audiences: Vec<String>,
    pub keys: KeySource,
    /// In lower case. Empty means any.
    pub email_domains: Vec<String>,
    pub email_claim: String,
    pub email_verified_claim: String,
    pub groups_claim: String,
    pub group_prefix: String,
    /// Each claim with its accepted values.
    pub required_claims: Vec<(String, Vec<Value>)>,
    pub trust_email: bool,
    pub pool: Option<String>,
    /// Each attribute with its claim.
    pub attributes: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum KeySource {
    File { document: Value, span: Span },
    Uri(String),
    Discovery,
}

#[derive(Clone, Debug)]
pub(crate) struct KeyFile(KeySource);

impl Read for KeyFile {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let followed = reader.follow(node);
        let path = reader.resolve(node.text()?.trim());
        reader.sources.keep_secret(&path);
        let (keys, _) = followed?;
        Some(Self(KeySource::File { document: keys.to_json(), span: keys.span }))
    }

    fn schema() -> Value {
        String::schema()
    }
}

impl IdentitySettings {
    pub(super) fn validate(&self, diagnostics: &mut Diagnostics) -> Identity {
        let vouching = self.issuers.iter().filter(|issuer| issuer.pool.is_none()).count();
        let mut seen = foldhash::HashSet::default();
        for issuer in &self.issuers {
            if !seen.insert(&issuer.issuer.value) {
                diagnostics
                    .error(issuer.issuer.span, "this issuer is listed twice")
                    .hint("list all of its audiences in one entry");
            }
            if issuer.email_domains.is_none() && issuer.pool.is_none() && (issuer.trust_email || vouching > 1) {
                let why = if issuer.trust_email { "with trustEmail" } else { "when several issuers name people" };
                let hint = "list the domains that it may vouch for, or it could pass anyone off as anyone";
                diagnostics.error(issuer.issuer.span, format!("emailDomains is required {why}")).hint(hint);
            }
        }
        let cookies = self.cookie.as_ref().map_or(&[][..], |cookies| &cookies.0);
        let is_cookie = |name: &str| name.bytes().all(|byte| byte.is_ascii_graphic() && !b"=;,\"".contains(&byte));
        let login_url =
            each(self.login_url.as_slice(), "a URL such as https://login.example.com/start", diagnostics, |url| {
                let has_start = url.starts_with("https://") || url.starts_with("http://") || url.starts_with('/');
                (has_start && url.bytes().all(|byte| byte.is_ascii_graphic())).then(|| url.to_owned())
            });
        Identity {
            issuers: self.issuers.iter().map(|issuer| issuer.validate(diagnostics)).collect(),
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

impl IssuerSettings {
    fn validate(&self, diagnostics: &mut Diagnostics) -> Issuer {
        let mut refuse = |is_wrong: bool, span: Span, message: &str, hint: &str| {
            if is_wrong {
                diagnostics.error(span, message).hint(hint);
            }
        };
        refuse(
            self.audiences.is_empty(),
            self.audiences.span,
            "audiences is empty",
            "list the client ids that tokens for this gate carry",
        );
        refuse(
            self.jwks_file.is_some() && self.jwks_uri.is_some(),
            self.span,
            "an issuer has both jwksFile and jwksUri",
            "keep one",
        );
        refuse(
            self.pool.is_none() && !self.attributes.0.is_empty(),
            self.span,
            "attributes need a pool",
            "add `pool`, or remove them",
        );
        if let Some(domains) = &self.email_domains {
            refuse(
                domains.is_empty(),
                domains.span,
                "emailDomains is empty",
                "list the domains, or remove the key to accept any",
            );
        }
        let required_claims = self.required_claims.as_ref().map_or(&[][..], |claims| &claims.0);
        for (claim, accepted) in required_claims {
            refuse(
                accepted.0.is_empty(),
                claim.span,
                "no value is accepted for this claim",
                "give a value, or a list of them",
            );
        }
        for (name, _) in &self.attributes.0 {
            let is_name = name
                .trim_start_matches("attribute.")
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
            refuse(!is_name, name.span, "an attribute's name is letters, digits, _ and -", "write NAME: CLAIM");
        }
        let claim = |given: &Option<String>, default: &str| given.as_deref().unwrap_or(default).to_owned();
        let domains = self.email_domains.as_ref().map_or(&[][..], |domains| &domains.value);
        Issuer {
            issuer: self.issuer.value.clone(),
            span: self.issuer.span,
            audiences: self.audiences.value.clone(),
            keys: match (&self.jwks_file, &self.jwks_uri) {
                (Some(file), _) => file.0.clone(),
                (None, Some(uri)) => KeySource::Uri(uri.value.clone()),
                (None, None) => KeySource::Discovery,
            },
            email_domains: each(domains, "a domain such as example.com", diagnostics, domain),
            email_claim: claim(&self.email_claim, "email"),
            email_verified_claim: claim(&self.email_verified_claim, "email_verified"),
            groups_claim: claim(&self.groups_claim, "groups"),
            group_prefix: claim(&self.group_prefix, ""),
            required_claims: required_claims
                .iter()
                .map(|(claim, accepted)| (claim.value.clone(), accepted.0.clone()))
                .collect(),
            trust_email: self.trust_email,
            pool: self.pool.as_ref().map(|pool| pool.trim_start_matches("//").to_owned()),
            attributes: (self.attributes.0.iter())
                .map(|(name, claim)| (name.trim_start_matches("attribute.").to_owned(), claim.clone()))
                .collect(),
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
