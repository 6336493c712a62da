//! `iamgate token`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::init::{KEY_FILE, KEY_SET_FILE};
use super::{Exit, Outcome};
use crate::condition::literal;
use crate::identity::DEVELOPMENT_ISSUER;
use crate::identity::signing::SigningKey;
use crate::policy::{Disk, Files, Issuer, KeySource, decode, printable};
use crate::request::{Principal, parse_json};

const EXAMPLES: &str = "\
Examples:
  iamgate token --policy policy --email ana@example.com
  iamgate token --policy policy --email ana@example.com --group eng@example.com --claim 'amr=[\"mfa\"]' --ttl 10m

Send it as `Authorization: Bearer TOKEN`. The policy must trust the development issuer that `iamgate init` sets up.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A directory that `iamgate init` made
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Whom the token is for
    #[arg(long, value_parser = email)]
    email: String,
    /// A group to claim; repeat for more
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// A claim to add or replace (VALUE is JSON, or else text); repeat for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = claim)]
    claim: Vec<(String, Value)>,
    /// By default, the issuer's first audience
    #[arg(long)]
    audience: Option<String>,
    /// How long it is valid, such as 90s, 10m or 12h
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = seconds)]
    ttl: i64,
}

pub(super) fn run(options: Options) -> Outcome {
    let snapshot = super::load(&options.policy)?;
    let issuer = snapshot.identity().issuers.iter().find(|issuer| issuer.issuer == DEVELOPMENT_ISSUER);
    let issuer = issuer.ok_or_else(|| {
        format!(
            "{} does not trust the development issuer {DEVELOPMENT_ISSUER}; `iamgate init DIR --from FILE` makes a \
             policy that does",
            snapshot.policy.file.display()
        )
    })?;
    let key = read_key(&snapshot.policy.file.with_file_name(KEY_FILE), issuer)?;
    let domain = options.email.rsplit('@').next().unwrap_or_default();
    if !(issuer.email_domains.is_empty() || issuer.email_domains.iter().any(|listed| listed == domain)) {
        eprintln!("warning: {} is not in the issuer's emailDomains, so this token will be refused", printable(domain));
    }
    writeln!(io::stdout(), "{}", key.sign(&claims(options, issuer))?)?;
    Ok(Exit::Yes)
}

fn read_key(path: &Path, issuer: &Issuer) -> Result<SigningKey, String> {
    let refuse = |cause: String| {
        format!(
            "{}: {cause}; for a new pair, run `iamgate init` in another directory and copy its {KEY_FILE} and \
             {KEY_SET_FILE}",
            path.display()
        )
    };
    let bytes = Disk.read(path).map_err(|error| refuse(format!("cannot read the development key: {error}")))?;
    let pem = decode(&bytes).map_err(|error| refuse(error.to_string()))?;
    let key = SigningKey::from_pem(pem.as_bytes()).map_err(refuse)?;
    if let KeySource::File { document, .. } = &issuer.keys
        && let Some(published) = document["keys"].as_array()
        && !published.iter().any(|jwk| jwk["x"] == key.jwk()["x"])
    {
        return Err(refuse("the issuer's jwksFile does not hold this key".to_owned()));
    }
    Ok(key)
}

fn claims(options: Options, issuer: &Issuer) -> Value {
    let now = super::now() / 1000;
    let audience = options.audience.as_ref().or(issuer.audiences.first());
    let mut claims =
        json!({"iss": issuer.issuer, "sub": options.email, "aud": audience, "iat": now, "exp": now + options.ttl});
    for (name, accepted) in &issuer.required_claims {
        claims[name] = accepted.first().cloned().unwrap_or_default();
    }
    claims[&issuer.email_claim] = options.email.into();
    claims[&issuer.email_verified_claim] = true.into();
    if !options.group.is_empty() {
        claims[&issuer.groups_claim] = options.group.iter().map(|group| group.trim()).collect();
    }
    for (name, value) in options.claim {
        claims[name] = value;
    }
    claims
}

fn email(text: &str) -> Result<String, &'static str> {
    let principal = Principal::parse(text).or_else(|| Principal::of_email(text.trim()));
    principal.as_ref().and_then(Principal::email).map(str::to_owned).ok_or("write an address such as ana@example.com")
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.trim().is_empty()).ok_or("write NAME=VALUE")?;
    Ok((name.trim().to_owned(), parse_json(value).unwrap_or_else(|_| value.into())))
}

fn seconds(text: &str) -> Result<i64, &'static str> {
    let duration = literal::duration(text).or_else(|| literal::duration(&format!("{text}s")));
    let seconds = duration.map(|duration| duration.num_seconds()).filter(|seconds| *seconds > 0);
    seconds.ok_or("write a second or more, such as 90s, 10m or 12h; there is no unit for days")
}
