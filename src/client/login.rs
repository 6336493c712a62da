//! Signing in to a proxy, and keeping that login fresh.

use std::io;
use std::time::Duration;

use http::{Request, StatusCode};
use serde_json::Value;

use super::oauth::{Flows, Issued};
use super::saved::{self, ClientDescription, Login};
use super::{Proxy, TlsOptions};
use crate::identity::untrusted_claims;
use crate::net::{ClientSettings, HttpClient};
use crate::policy::printable;
use crate::system::now;

/// A token with less life than this is refreshed first.
const MIN_LIFE_SECONDS: f64 = 30.0;
const TIMEOUT: Duration = Duration::from_secs(30);

/// How a person asked to sign in.
pub(crate) struct Choices {
    pub uses_device_code: bool,
    /// Accept what the proxy says of its provider without asking.
    pub is_confirmed: bool,
}

/// Signs in afresh, and gives the ID token. It asks first, unless the person has confirmed this very provider before.
pub(crate) async fn sign_in(proxy: &Proxy, tls: &TlsOptions, choices: Choices) -> Result<String, String> {
    let _lock = saved::lock(proxy).await?;
    let known = Login::read(proxy).unwrap_or_default();
    let tls = tls.or_trusting(known.as_ref().and_then(|login| login.ca.as_ref()));
    let client = describe(proxy, &tls).await?;
    if known.is_none_or(|login| login.client != client) {
        confirm(proxy, &client, choices.is_confirmed)?;
    }
    let http = provider_client(&tls)?;
    let flows = Flows::discover(&client, &http).await?;
    let issued = if choices.uses_device_code { flows.by_device_code().await } else { flows.in_browser(None).await };
    let Issued { id_token, refresh_token } = issued?;
    let ca = tls.ca.and_then(|path| std::path::absolute(path).ok());
    let login = Login {
        origin: proxy.to_string(),
        client,
        ca,
        uses_device_code: choices.uses_device_code,
        id_token,
        refresh_token,
    };
    login.save(proxy).map(|()| login.id_token)
}

/// A token of the saved login that is still good, and is not `refused`. `None` if there is no login.
///
/// It refreshes, or else signs in again at the provider that the person confirmed, and at no other.
pub(crate) async fn saved_token(
    proxy: &Proxy,
    tls: &TlsOptions,
    refused: Option<&str>,
) -> Result<Option<String>, String> {
    let is_good = |login: &Login| is_fresh(&login.id_token) && Some(login.id_token.as_str()) != refused;
    match Login::read(proxy)? {
        Some(login) if !is_good(&login) => {}
        other => return Ok(other.map(|login| login.id_token)),
    }
    let _lock = saved::lock(proxy).await?;
    // Another process may have renewed it meanwhile.
    let login = match Login::read(proxy)? {
        Some(login) if !is_good(&login) => login,
        other => return Ok(other.map(|login| login.id_token)),
    };
    let tls = tls.or_trusting(login.ca.as_ref());
    let http = provider_client(&tls)?;
    let flows = Flows::discover(&login.client, &http).await?;
    let refreshed = match &login.refresh_token {
        Some(token) => flows.refresh(token).await?,
        None => None,
    };
    let expired = format!("your login has expired; run `iamgate login {proxy}`");
    let Issued { id_token, refresh_token } = match refreshed {
        Some(issued) => issued,
        // The proxy would refuse the next token too.
        None if refused.is_some() => return Ok(None),
        None if describe(proxy, &tls).await? != login.client => {
            return Err(format!("{expired}, since its provider has changed"));
        }
        None if login.uses_device_code => flows.by_device_code().await?,
        None => flows.in_browser(Some(format!("{expired}, with --device if this machine has no browser"))).await?,
    };
    let login = Login { id_token, refresh_token, ..login };
    login.save(proxy).map(|()| Some(login.id_token))
}

/// `tls`, with the authorities that the saved login was made with unless others are given.
pub(super) fn saved_tls(proxy: &Proxy, tls: &TlsOptions) -> TlsOptions {
    tls.or_trusting(Login::read(proxy).ok().flatten().and_then(|login| login.ca).as_ref())
}

/// Forgets one proxy's login, or all. Gives how many there were.
pub(crate) fn sign_out(proxy: Option<&Proxy>) -> Result<usize, String> {
    saved::forget(proxy)
}

/// Whom a token names, for a message.
pub(crate) fn owner(token: &str) -> String {
    let claims = Value::from(untrusted_claims(token).unwrap_or_default());
    ["email", "preferred_username", "sub"].iter().find_map(|name| claims[name].as_str()).unwrap_or("someone").to_owned()
}

fn is_fresh(token: &str) -> bool {
    let expiry = untrusted_claims(token).and_then(|claims| claims.get("exp")?.as_f64());
    expiry.is_some_and(|expiry| expiry - now() as f64 / 1000.0 > MIN_LIFE_SECONDS)
}

async fn describe(proxy: &Proxy, tls: &TlsOptions) -> Result<ClientDescription, String> {
    let request =
        Request::get(format!("{proxy}/_iamgate/client")).body(Vec::new()).map_err(|error| error.to_string())?;
    let response = HttpClient::new(ClientSettings { timeout: TIMEOUT, ..tls.settings()? }).send(request).await;
    let response = response.map_err(|error| super::tunnel::unreachable(proxy, &error))?;
    serde_json::from_slice(response.body()).ok().filter(|_| response.status() == StatusCode::OK).ok_or_else(|| {
        format!(
            "{proxy} does not say how to sign in ({}); its policy needs identity.signIn.cliClientId",
            response.status()
        )
    })
}

/// `--ca` is for the proxy, and the provider may have a public certificate all the same.
fn provider_client(tls: &TlsOptions) -> Result<HttpClient, String> {
    let settings = ClientSettings {
        trusts_system: true,
        identity: None,
        uses_proxy_env: true,
        timeout: TIMEOUT,
        ..tls.settings()?
    };
    Ok(HttpClient::new(settings))
}

/// Any site can name a real provider and client, and would then be sent a token that works elsewhere.
fn confirm(proxy: &Proxy, client: &ClientDescription, is_confirmed: bool) -> Result<(), String> {
    eprintln!("{proxy} asks you to sign in, and will get your token.");
    let scopes = client.scopes.join(" ");
    let facts = [
        ("issuer", Some(&client.issuer)),
        ("client", Some(&client.client_id)),
        ("scopes", Some(&scopes)),
        ("API", client.api_url.as_ref()),
    ];
    for (label, value) in facts.into_iter().filter_map(|(label, value)| Some((label, value?))) {
        eprintln!("  {label:<7} {}", printable(value));
    }
    if is_confirmed {
        return Ok(());
    }
    eprint!("Go on only if you trust it. Continue? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).map_err(|error| error.to_string())?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("you did not confirm, so nothing was sent; a script can pass --yes".to_owned()),
    }
}
