//! An issuer of tokens: where its keys come from, and how its claims name a caller.

use std::path::{Component, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::record::{choice, record};
use super::{Diagnostics, Node, OneOrMore, Read, Reader, Shared, Span, Spanned, Table, domain, each};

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
        /// A file with a token to send when fetching keys: in the policy's directory, or under `serve --bearer-dir`.
        bearer_file: Option<BearerFile>,
        /// Fetches keys over HTTP off loopback too, because a mesh encrypts it.
        allow_plain_http: bool,
        /// `aud` by default.
        audience_claim: Option<String>,
        /// `sub` by default.
        subject_claim: Option<String>,
        /// The only people and groups that it may vouch for.
        email_domains: Option<Spanned<Vec<Spanned<String>>>>,
        /// `email` by default.
        email_claim: Option<String>,
        /// `email_verified` by default.
        email_verified_claim: Option<String>,
        /// `groups` by default.
        groups_claim: Option<String>,
        /// `string`: a lone string is the only group. `keys`: the groups are an object's keys.
        groups_format: Option<GroupsFormat>,
        /// Counts the groups as unknown, and not as none, when the claim is absent.
        require_groups: bool,
        /// Goes before each claimed group name that is no address.
        group_prefix: Option<String>,
        /// Claims that a token must have, each with its value or a list of accepted values.
        required_claims: Option<Table<OneOrMore<Value>>>,
        /// Excuses a missing email_verified, never a false one.
        trust_email: bool,
        /// Accepts addresses in emailDomains whatever email_verified says.
        ignore_email_verified: bool,
        /// Makes its callers the subjects of this workforce or workload identity pool.
        pool: Option<Spanned<String>>,
        /// For a pool: attribute NAME, and the claim that holds it.
        attributes: Table<String>,
    }
}

choice!(GroupsFormat { String "string", Keys "keys", });

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Issuer {
    pub issuer: String,
    pub span: Span,
    pub audiences: Vec<String>,
    pub keys: KeySource,
    pub bearer_file: Option<BearerFile>,
    pub allow_plain_http: bool,
    pub audience_claim: String,
    pub subject_claim: String,
    /// In lower case. Empty means any.
    pub email_domains: Vec<String>,
    pub email_claim: String,
    pub email_verified_claim: String,
    pub groups_claim: String,
    pub groups_format: Option<GroupsFormat>,
    pub require_groups: bool,
    pub group_prefix: String,
    /// Each claim with its accepted values.
    pub required_claims: Vec<(String, Vec<Value>)>,
    pub trust_email: bool,
    pub ignore_email_verified: bool,
    pub pool: Option<String>,
    /// Each attribute with its claim.
    pub attributes: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum KeySource {
    File { document: Arc<Value>, span: Span },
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
        Some(Self(KeySource::File { document: Shared::read(&keys, reader)?.0, span: keys.span }))
    }

    fn schema() -> Value {
        String::schema()
    }
}

/// Where the token for fetching keys is. The file is read at each fetch, and is no part of the policy.
#[derive(Clone, Debug)]
pub(crate) struct BearerFile {
    /// As written.
    pub path: PathBuf,
    pub policy_directory: PathBuf,
}

impl PartialEq for BearerFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

impl Read for BearerFile {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let path = PathBuf::from(String::read(node, reader)?);
        if path.components().any(|part| part == Component::ParentDir) {
            let hint = "name a file in the policy's directory, or give the full path of one under `serve --bearer-dir`";
            return reader.fail(node.span, "bearerFile may not contain `..`", hint);
        }
        Some(Self { path, policy_directory: reader.resolve(".") })
    }

    fn schema() -> Value {
        String::schema()
    }
}

impl Issuer {
    /// The same settings, wherever in a file they stood.
    pub(crate) fn without_spans(&self) -> Self {
        let mut issuer = Self { span: Span::default(), ..self.clone() };
        if let KeySource::File { span, .. } = &mut issuer.keys {
            *span = Span::default();
        }
        issuer
    }

    /// Whether the entry for `people` of the same issuer could take a token that this one, for a pool, takes.
    fn overlaps(&self, people: &Self) -> bool {
        self.audiences.iter().any(|audience| people.audiences.contains(audience))
            && self.required_claims.iter().all(|required| people.required_claims.contains(required))
    }
}

pub(super) fn validate_all(written: &[IssuerSettings], diagnostics: &mut Diagnostics) -> Vec<Issuer> {
    let issuers: Vec<_> = written.iter().map(|issuer| issuer.validate(diagnostics)).collect();
    let naming_people = issuers.iter().filter(|issuer| issuer.pool.is_none()).count();
    let mut seen = foldhash::HashSet::default();
    for (issuer, written) in issuers.iter().zip(written) {
        if !seen.insert((&issuer.issuer, issuer.pool.is_some())) {
            let hint = "list all of its audiences in one entry; a second one is only for a `pool` of machines";
            diagnostics.error(issuer.span, "this issuer is listed twice").hint(hint);
        }
        let mut for_people = issuers.iter().filter(|other| other.pool.is_none() && other.issuer == issuer.issuer);
        if issuer.pool.is_some() && for_people.any(|people| issuer.overlaps(people)) {
            let hint = "give this entry audiences of its own, or requiredClaims that only machines meet";
            let message =
                "this issuer is listed twice, and a person's token without an address would pass as a machine's";
            diagnostics.error(issuer.span, message).hint(hint);
        }
        let why = match issuer.pool {
            Some(_) => None,
            None if issuer.ignore_email_verified => Some("with ignoreEmailVerified"),
            None if issuer.trust_email => Some("with trustEmail"),
            None => (naming_people > 1).then_some("when several issuers name people"),
        };
        if let Some(why) = why.filter(|_| written.email_domains.is_none()) {
            let hint = "list the domains that it may vouch for, or it could pass anyone off as anyone";
            diagnostics.error(issuer.span, format!("emailDomains is required {why}")).hint(hint);
        }
    }
    issuers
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
            bearer_file: self.bearer_file.clone(),
            allow_plain_http: self.allow_plain_http,
            audience_claim: claim(&self.audience_claim, "aud"),
            subject_claim: claim(&self.subject_claim, "sub"),
            groups_format: self.groups_format,
            require_groups: self.require_groups,
            ignore_email_verified: self.ignore_email_verified,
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
