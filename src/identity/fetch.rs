//! Gets an issuer's key set, from its URL or through OIDC discovery.

use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT;
use http::{Request, Uri};
use prometheus_client::metrics::counter::Counter;
use serde_json::Value;
use tokio::runtime::Handle;

use crate::net::{HttpClient, is_loopback};

/// What all issuers share, across reloads. The default one fetches nothing, so only key files work.
#[derive(Default)]
pub(crate) struct KeyFetcher {
    pub runtime: Option<Handle>,
    pub client: Arc<HttpClient>,
    pub refresh_interval: Duration,
    pub successes: Counter,
    pub failures: Counter,
    /// Tokens that were not found in the cache.
    pub verifications: Counter,
}

impl KeyFetcher {
    pub(super) async fn fetch(&self, issuer: &str, uri: Option<&str>) -> Result<Value, String> {
        if let Some(uri) = uri {
            return self.get(uri, true).await;
        }
        let location = discovery_url(issuer);
        let configuration = self.get(&location, true).await?;
        let field = |name| configuration.get(name).and_then(Value::as_str).ok_or(format!("{location} has no {name:?}"));
        let named = field("issuer")?;
        if named != issuer {
            return Err(format!("{location} describes the issuer {named:?}, not {issuer:?}"));
        }
        // A remote issuer may not point us at a plain port on this machine.
        self.get(field("jwks_uri")?, issuer.starts_with("http:")).await
    }

    async fn get(&self, url: &str, may_be_plain: bool) -> Result<Value, String> {
        let uri = secure_uri(url, may_be_plain)?;
        // Errors are shown in `/status`, and a password or a query may be a secret.
        let authority = uri.authority().and_then(|authority| authority.as_str().rsplit('@').next());
        let url = format!("{}://{}{}", uri.scheme_str().unwrap_or_default(), authority.unwrap_or_default(), uri.path());
        let request = Request::get(uri).header(ACCEPT, "application/json, application/jwk-set+json").body(Vec::new());
        let body = self.client.fetch(request).await.map_err(|error| format!("{url}: {error}"))?;
        serde_json::from_slice(&body).map_err(|error| format!("{url}: the answer is not JSON: {error}"))
    }
}

pub(super) fn discovery_url(issuer: &str) -> String {
    format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'))
}

/// Whoever can change a key set on its way can sign in as anyone.
pub(super) fn secure_uri(url: &str, may_be_plain: bool) -> Result<Uri, String> {
    let is_secure = |uri: &Uri| match uri.scheme_str() {
        Some("https") => uri.host().is_some_and(|host| !host.is_empty()),
        Some("http") => may_be_plain && is_loopback(uri),
        _ => false,
    };
    url.parse()
        .ok()
        .filter(is_secure)
        .ok_or_else(|| format!("keys cannot be fetched from {url:?}, which is not an https URL"))
}

#[cfg(test)]
mod tests {
    use super::secure_uri;

    #[test]
    fn plain_http_is_for_loopback_only() {
        for url in ["https://id.test/keys", "http://127.0.0.2:80/keys", "http://[::1]:80", "http://LOCALHOST/keys"] {
            assert!(secure_uri(url, true).is_ok(), "{url}");
            assert_eq!(secure_uri(url, false).is_ok(), url.starts_with("https"), "{url}");
        }
        for url in
            ["http://id.test", "http://127.0.0.1.id.test", "http://localhost@id.test", "ftp://localhost", "id.test", ""]
        {
            assert!(secure_uri(url, true).is_err(), "{url}");
        }
    }
}
