//! The flags and the address that the client commands share.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use rustls::RootCertStore;
use url::Url;

use crate::identity::{PlainHttp, secure_uri};
use crate::net::{ClientSettings, tls};
use crate::policy::{Disk, decode};
use crate::store::read_file;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct TokenOptions {
    /// Your token, in place of the saved login. Others can see a command line, so prefer the variable or --token-file
    #[arg(long, global = true, env = "IAMGATE_TOKEN", hide_env_values = true, value_name = "JWT")]
    token: Option<String>,
    /// A file that holds your token, in place of --token
    #[arg(long, global = true, env = "IAMGATE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct TlsOptions {
    /// PEM authorities to trust in place of the system's
    #[arg(long, global = true, env = "IAMGATE_API_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// A PEM client certificate, for a server that asks for one
    #[arg(long, global = true, env = "IAMGATE_API_CERT", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// That certificate's PEM private key, unless it is in the same file
    #[arg(long, global = true, env = "IAMGATE_API_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
}

/// The origin of an Envoy that iamgate guards. It is on TLS or on loopback, so a token may be sent there.
#[derive(Clone, PartialEq)]
pub(crate) struct Proxy(pub(super) Url);

impl TokenOptions {
    /// The token that the flags give, if any. The file is read at each call.
    pub(super) fn read(&self) -> Result<Option<String>, String> {
        // Not through `Disk`, since it may be a pipe.
        let from_file = self.token_file.as_ref().map(|path| {
            let text = std::fs::read(path).map_err(|error| error.to_string());
            let text = text.and_then(|bytes| decode(&bytes).map_err(|error| error.to_string()));
            text.map_err(|problem| format!("--token-file {}: {problem}", path.display()))
        });
        Ok(from_file
            .transpose()?
            .or_else(|| self.token.clone().filter(|token| !token.is_empty()))
            .map(|token| token.trim().to_owned()))
    }
}

impl TlsOptions {
    /// These options, with the authorities of a saved login unless others are given.
    pub(super) fn or_trusting(&self, ca: Option<&PathBuf>) -> Self {
        Self { ca: self.ca.as_ref().or(ca).cloned(), ..self.clone() }
    }

    pub(super) fn settings(&self) -> Result<ClientSettings, String> {
        let read = || {
            let authorities = self.ca.as_ref().map(|path| read_file(&mut Disk, "--ca", path, tls::read_authorities));
            let identity = self.cert.as_ref().map(|certificate| {
                let key =
                    read_file(&mut Disk, "--key", self.key.as_ref().unwrap_or(certificate), tls::read_private_key)?;
                read_file(&mut Disk, "--cert", certificate, tls::read_certificates).map(|chain| (chain, key))
            });
            Ok(ClientSettings {
                trusts_system: authorities.is_none(),
                authorities: authorities.transpose()?.unwrap_or_else(RootCertStore::empty),
                identity: identity.transpose()?,
                ..ClientSettings::default()
            })
        };
        read().map_err(|error: crate::store::Error| error.to_string())
    }
}

impl FromStr for Proxy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("https://{text}") });
        let url = url.ok().filter(|url| url.as_str() == url.origin().ascii_serialization() + "/");
        let url = url.ok_or("expected https://HOST or https://HOST:PORT")?;
        match secure_uri(url.as_str(), PlainHttp::OnLoopback) {
            Ok(_) => Ok(Self(url)),
            Err(_) => Err("your token would cross the network in the clear; write https://"),
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

pub(super) fn bearer(token: &str) -> Result<http::HeaderValue, String> {
    let mut value =
        http::HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| "the token is not one line of text")?;
    value.set_sensitive(true);
    Ok(value)
}
