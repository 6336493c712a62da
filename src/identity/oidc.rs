//! An OpenID provider's endpoints, and the OAuth client that calls them.

use std::pin::Pin;
use std::time::Duration;

use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AccessToken, AsyncHttpClient, AuthType, AuthUrl, ClientId, ClientSecret, EndpointNotSet, EndpointSet, HttpRequest,
    HttpResponse, RefreshToken, Scope, StandardRevocableToken, TokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::fetch::{PlainHttp, secure_uri};
use crate::net::HttpClient;

/// What discovery says of a provider.
#[derive(Clone, Debug)]
pub(crate) struct Provider {
    authorization_url: Url,
    token_url: Url,
    pub device_url: Option<Url>,
    /// It gives refresh tokens for the scope `offline_access`.
    pub has_offline_access: bool,
    takes_secret_in_body_only: bool,
    /// Its authorization responses name their issuer (RFC 9207).
    pub sends_issuer: bool,
    /// The `prompt` that lets a person pick another account.
    pub account_prompt: &'static str,
}

pub(crate) type Client = oauth2::Client<
    BasicErrorResponse,
    Tokens,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointSet,
>;

/// A token endpoint's answer, without the fields that we do not need and that providers give in odd types.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tokens {
    access_token: AccessToken,
    pub id_token: Option<AccessToken>,
    pub refresh_token: Option<RefreshToken>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct TransportError(String);

impl Provider {
    pub(crate) fn read(issuer: &str, discovery: &Value) -> Result<Self, String> {
        let url = |name: &str| {
            let text =
                discovery[name].as_str().filter(|url| secure_uri(url, PlainHttp::in_discovery_of(issuer)).is_ok());
            text.and_then(|text| Url::parse(text).ok()).ok_or(format!("the issuer's discovery has no https {name}"))
        };
        let lists =
            |name: &str, item: &str| discovery[name].as_array().is_some_and(|list| list.iter().any(|it| it == item));
        let accepts = |method| lists("token_endpoint_auth_methods_supported", method);
        // Some providers refuse `select_account`, and Google does not document `login`.
        let can_select = lists("prompt_values_supported", "select_account") || issuer == "https://accounts.google.com";
        Ok(Self {
            authorization_url: url("authorization_endpoint")?,
            token_url: url("token_endpoint")?,
            device_url: url("device_authorization_endpoint").ok(),
            has_offline_access: lists("scopes_supported", "offline_access"),
            takes_secret_in_body_only: accepts("client_secret_post") && !accepts("client_secret_basic"),
            sends_issuer: discovery["authorization_response_iss_parameter_supported"] == true,
            account_prompt: if can_select { "select_account" } else { "login" },
        })
    }

    /// Without a secret, the client is a public one.
    pub(crate) fn client(&self, id: &str, secret: Option<&str>) -> Client {
        let client = oauth2::Client::new(ClientId::new(id.to_owned()))
            .set_auth_uri(AuthUrl::from_url(self.authorization_url.clone()))
            .set_token_uri(TokenUrl::from_url(self.token_url.clone()))
            .set_auth_type(if self.takes_secret_in_body_only { AuthType::RequestBody } else { AuthType::BasicAuth });
        match secret {
            Some(secret) => client.set_client_secret(ClientSecret::new(secret.to_owned())),
            None => client,
        }
    }
}

impl TokenResponse for Tokens {
    type TokenType = BasicTokenType;

    fn access_token(&self) -> &AccessToken {
        &self.access_token
    }

    fn token_type(&self) -> &BasicTokenType {
        &BasicTokenType::Bearer
    }

    fn expires_in(&self) -> Option<Duration> {
        None
    }

    fn refresh_token(&self) -> Option<&RefreshToken> {
        self.refresh_token.as_ref()
    }

    fn scopes(&self) -> Option<&Vec<Scope>> {
        None
    }
}

impl<'c> AsyncHttpClient<'c> for HttpClient {
    type Error = TransportError;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, TransportError>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async { Ok(self.send(request).await.map_err(TransportError)?.map(Vec::from)) })
    }
}
