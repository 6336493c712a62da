//! The three ways in which the command line gets an ID token: a browser, a device code, a refresh token.

use std::borrow::Cow;

use http::Request;
use oauth2::{
    AuthorizationCode, CsrfToken, DeviceAuthorizationUrl, ErrorResponse, PkceCodeChallenge, RedirectUrl, RefreshToken,
    RequestTokenError, Scope, StandardDeviceAuthorizationResponse,
};
use serde_json::Value;

use super::browser::{self, Receiver};
use super::saved::ClientDescription;
use crate::identity::oidc::{Client, Provider, Tokens, TransportError};
use crate::identity::{PlainHttp, discovery_url, secure_uri, untrusted_claims};
use crate::net::HttpClient;
use crate::policy::printable;

pub(super) struct Flows<'a> {
    description: &'a ClientDescription,
    provider: Provider,
    client: Client,
    http: &'a HttpClient,
}

pub(super) struct Issued {
    pub id_token: String,
    pub refresh_token: Option<String>,
}

impl<'a> Flows<'a> {
    pub(super) async fn discover(description: &'a ClientDescription, http: &'a HttpClient) -> Result<Self, String> {
        let issuer = &description.issuer;
        let request = Request::get(secure_uri(&discovery_url(issuer), PlainHttp::OnLoopback)?).body(Vec::new());
        let body = http
            .fetch(request)
            .await
            .map_err(|error| format!("cannot reach the identity provider {issuer}: {error}"))?;
        let discovery = serde_json::from_slice(&body).ok().filter(|discovery: &Value| discovery["issuer"] == **issuer);
        let provider =
            Provider::read(issuer, &discovery.ok_or(format!("{issuer} does not describe itself as that issuer"))?)?;
        Ok(Self { description, client: provider.client(&description.client_id, None), provider, http })
    }

    /// If no browser opens, it fails with `no_browser`, or without that waits for the person to open the link.
    pub(super) async fn in_browser(&self, no_browser: Option<String>) -> Result<Issued, String> {
        let (state, nonce) = (CsrfToken::new_random(), CsrfToken::new_random().into_secret());
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let receiver = Receiver::start(state.secret().clone())?;
        let redirect_url = RedirectUrl::new(receiver.redirect_url.clone()).map_err(|error| error.to_string())?;
        let mut request = (self.client.authorize_url(|| state).add_scopes(self.scopes()))
            .set_pkce_challenge(challenge)
            .set_redirect_uri(Cow::Borrowed(&redirect_url))
            .add_extra_param("nonce", &nonce);
        // OpenID Connect wants this with offline_access. Entra ID does not, and would then ask an administrator.
        if self.provider.has_offline_access && !self.description.issuer.starts_with("https://login.microsoftonline.") {
            request = request.add_extra_param("prompt", "consent");
        }
        let url = request.url().0;
        eprintln!("Sign in in your browser. If none opens, go to:\n  {url}");
        let fails = async {
            browser::open_until_failure(url.as_str()).await;
            no_browser
        };
        let answer = tokio::select! {
            answer = receiver.answer() => answer?,
            Some(message) = fails => return Err(message),
        };

        if answer.get("iss").map_or(self.provider.sends_issuer, |issuer| *issuer != self.description.issuer) {
            return Err("the answer is not from the expected issuer".to_owned());
        }
        let refusal =
            || format!("the provider did not sign you in: {}", answer.get("error").map_or("no code", |error| error));
        let code = AuthorizationCode::new(answer.get("code").ok_or_else(refusal)?.clone());
        let request =
            self.client.exchange_code(code).set_pkce_verifier(verifier).set_redirect_uri(Cow::Owned(redirect_url));
        self.accept(request.request_async(self.http).await.map_err(describe)?, Some(&nonce))
    }

    pub(super) async fn by_device_code(&self) -> Result<Issued, String> {
        let url = self.provider.device_url.clone().ok_or("the provider offers no device codes; leave out --device")?;
        let client = self.client.clone().set_device_authorization_url(DeviceAuthorizationUrl::from_url(url));
        let request = client.exchange_device_code().add_scopes(self.scopes());
        let code: StandardDeviceAuthorizationResponse = request.request_async(self.http).await.map_err(describe)?;
        let (page, typed) = (printable(code.verification_uri()), printable(code.user_code().secret()));
        eprintln!("On any device, go to {page} and enter the code {typed}");
        let tokens =
            client.exchange_device_access_token(&code).request_async(self.http, tokio::time::sleep, None).await;
        self.accept(tokens.map_err(describe)?, None)
    }

    /// `None` if the provider wants the person to sign in again.
    pub(super) async fn refresh(&self, refresh_token: &str) -> Result<Option<Issued>, String> {
        let token = RefreshToken::new(refresh_token.to_owned());
        match self.client.exchange_refresh_token(&token).request_async(self.http).await {
            Ok(tokens) if tokens.id_token.is_some() => {
                let issued = self.accept(tokens, None)?;
                Ok(Some(Issued { refresh_token: issued.refresh_token.or(Some(token.into_secret())), ..issued }))
            }
            Ok(_) => Ok(None),
            Err(RequestTokenError::ServerResponse(refusal)) if refusal.error().as_ref() == "invalid_grant" => Ok(None),
            Err(error) => Err(describe(error)),
        }
    }

    fn scopes(&self) -> impl Iterator<Item = Scope> {
        let (asked, offline) = (&self.description.scopes, "offline_access".to_owned());
        let offline = Some(offline).filter(|scope| self.provider.has_offline_access && !asked.contains(scope));
        asked.iter().cloned().chain(offline).map(Scope::new)
    }

    /// The token came over TLS from the issuer, so its signature is left for the gate to check.
    fn accept(&self, tokens: Tokens, nonce: Option<&str>) -> Result<Issued, String> {
        let id_token = tokens.id_token.ok_or("the provider gave no ID token")?.into_secret();
        let claims = Value::from(untrusted_claims(&id_token).unwrap_or_default());
        let audiences = claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
        let is_ours = claims["iss"] == *self.description.issuer
            && audiences.iter().any(|audience| *audience == *self.description.client_id)
            && nonce.is_none_or(|nonce| claims["nonce"] == nonce);
        if !is_ours {
            return Err("the provider's ID token is not for this sign-in".to_owned());
        }
        Ok(Issued { id_token, refresh_token: tokens.refresh_token.map(RefreshToken::into_secret) })
    }
}

fn describe(error: RequestTokenError<TransportError, impl ErrorResponse>) -> String {
    match error {
        RequestTokenError::ServerResponse(refusal) => format!("the identity provider refused: {refusal}"),
        RequestTokenError::Request(error) => format!("cannot reach the identity provider: {error}"),
        // These may quote the answer, and so a token.
        RequestTokenError::Parse(..) | RequestTokenError::Other(_) => {
            "the identity provider's answer is not OAuth's".to_owned()
        }
    }
}
