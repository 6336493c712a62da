//! Gets an issuer's key set, from its URL or through OIDC discovery.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, AUTHORIZATION};
use http::{Request, Uri};
use prometheus_client::metrics::counter::Counter;
use serde_json::Value;
use tokio::runtime::Handle;

use crate::net::{HttpClient, is_loopback};
use crate::policy::{BearerFile, Disk, Files, Issuer, KeySource};

/// What all issuers share, across reloads. The default one fetches nothing, so only key files work.
#[derive(Default)]
pub(crate) struct KeyFetcher {
    pub runtime: Option<Handle>,
    pub client: Arc<HttpClient>,
    /// Where a `bearerFile` may lie, beside the policy's directory.
    pub bearer_directory: Option<PathBuf>,
    pub refresh_interval: Duration,
    pub successes: Counter,
    pub failures: Counter,
    /// Tokens that were not found in the cache.
    pub verifications: Counter,
}

/// Where a URL may use plain HTTP. Whoever can change a key set on its way can sign in as anyone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PlainHttp {
    Nowhere,
    OnLoopback,
    Anywhere,
}

impl PlainHttp {
    /// For a URL that the policy gives.
    pub(super) fn of(issuer: &Issuer) -> Self {
        if issuer.allow_plain_http { Self::Anywhere } else { Self::OnLoopback }
    }

    /// For a URL that an issuer's discovery gives. A remote issuer may not point us at a plain port on this machine.
    pub(crate) fn in_discovery_of(issuer: &str) -> Self {
        if issuer.starts_with("http:") { Self::OnLoopback } else { Self::Nowhere }
    }
}

impl KeyFetcher {
    /// Gives the key set. `discovered` gets the issuer's discovery document, if that is where it is named.
    pub(super) async fn fetch(&self, issuer: &Issuer, discovered: impl FnOnce(&Value)) -> Result<Value, String> {
        if let KeySource::Uri(url) = &issuer.keys {
            return self.get(issuer, url, PlainHttp::of(issuer)).await;
        }
        let location = discovery_url(&issuer.issuer);
        let configuration = self.get(issuer, &location, PlainHttp::of(issuer)).await?;
        let field = |name| configuration.get(name).and_then(Value::as_str).ok_or(format!("{location} has no {name:?}"));
        let named = field("issuer")?;
        if named != issuer.issuer {
            return Err(format!("{location} describes the issuer {named:?}, not {:?}", issuer.issuer));
        }
        discovered(&configuration);
        let plain = if issuer.allow_plain_http { PlainHttp::Anywhere } else { PlainHttp::in_discovery_of(named) };
        self.get(issuer, field("jwks_uri")?, plain).await
    }

    async fn get(&self, issuer: &Issuer, url: &str, plain: PlainHttp) -> Result<Value, String> {
        let uri = secure_uri(url, plain)?;
        // Errors are shown in `/status`, and a password or a query may be a secret.
        let authority = uri.authority().and_then(|authority| authority.as_str().rsplit('@').next());
        let shown =
            format!("{}://{}{}", uri.scheme_str().unwrap_or_default(), authority.unwrap_or_default(), uri.path());
        let mut request = Request::get(uri).header(ACCEPT, "application/json, application/jwk-set+json");
        // Discovery may name any host, and the token is not for that to have.
        let origin = |url: &str| url::Url::parse(url).ok().map(|url| url.origin());
        let is_own = matches!(issuer.keys, KeySource::Uri(_))
            || origin(url).is_some_and(|it| Some(it) == origin(&issuer.issuer));
        if let Some(file) = issuer.bearer_file.as_ref().filter(|_| is_own) {
            let bearer = self.read_bearer(file).map_err(|error| format!("bearerFile {}: {error}", file.path.display()));
            request = request.header(AUTHORIZATION, format!("Bearer {}", bearer?));
        }
        let body = self.client.fetch(request.body(Vec::new())).await.map_err(|error| format!("{shown}: {error}"))?;
        serde_json::from_slice(&body).map_err(|error| format!("{shown}: the answer is not JSON: {error}"))
    }

    /// Links are followed first: whoever writes the policy must not make us send out just any file.
    fn read_bearer(&self, file: &BearerFile) -> Result<String, String> {
        let policy_directory = Path::new(".").join(&file.policy_directory);
        let real = policy_directory.join(&file.path).canonicalize().map_err(|error| error.to_string())?;
        let mut allowed = [&policy_directory].into_iter().chain(&self.bearer_directory);
        if !allowed.any(|directory| directory.canonicalize().is_ok_and(|directory| real.starts_with(directory))) {
            return Err("it lies neither in the policy's directory nor under --bearer-dir".to_owned());
        }
        let text = String::from_utf8(Disk.read(&real).map_err(|error| error.to_string())?).unwrap_or_default();
        let is_token = !text.trim().is_empty() && text.trim().bytes().all(|byte| byte.is_ascii_graphic());
        if is_token { Ok(text.trim().to_owned()) } else { Err("it does not hold one token".to_owned()) }
    }
}

pub(crate) fn discovery_url(issuer: &str) -> String {
    format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'))
}

pub(crate) fn secure_uri(url: &str, plain: PlainHttp) -> Result<Uri, String> {
    let is_secure = |uri: &Uri| match uri.scheme_str() {
        Some("https") => uri.host().is_some_and(|host| !host.is_empty()),
        Some("http") => plain == PlainHttp::Anywhere || (plain == PlainHttp::OnLoopback && is_loopback(uri)),
        _ => false,
    };
    url.parse()
        .ok()
        .filter(is_secure)
        .ok_or_else(|| format!("keys cannot be fetched from {url:?}, which is not an https URL"))
}

#[cfg(test)]
mod tests {
    use super::{PlainHttp, secure_uri};

    #[test]
    fn plain_http_is_for_loopback_only() {
        for url in ["https://id.test/keys", "http://127.0.0.2:80/keys", "http://[::1]:80", "http://LOCALHOST/keys"] {
            assert!(secure_uri(url, PlainHttp::OnLoopback).is_ok(), "{url}");
            assert_eq!(secure_uri(url, PlainHttp::Nowhere).is_ok(), url.starts_with("https"), "{url}");
        }
        for url in
            ["http://id.test", "http://127.0.0.1.id.test", "http://localhost@id.test", "ftp://localhost", "id.test", ""]
        {
            assert!(secure_uri(url, PlainHttp::OnLoopback).is_err(), "{url}");
        }
    }
}
