//! The parts of a running server, opened from its settings.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustls::RootCertStore;
use tokio::runtime::Handle;

use super::Settings;
use crate::engine::Snapshot;
use crate::gate::{DenialPage, Gate, LivePolicy, Secrets, SignIn, Watcher};
use crate::grants::Webhook;
use crate::identity::signing::SigningKey;
use crate::identity::{Asserter, DEVELOPMENT_ISSUER, KeyFetcher, SealingKey, SealingKeys};
use crate::net::{ClientSettings, HttpClient, Listeners, tls};
use crate::policy::{self, Disk};
use crate::store::{Directory, Error, Reload, Reloadable, read_file};
use crate::telemetry::{Destination, LogWriter, Metrics, Telemetry, Traces};

pub(super) struct State {
    pub gate: Arc<Gate>,
    pub telemetry: Arc<Telemetry>,
    pub fetcher: Arc<KeyFetcher>,
    pub listeners: Listeners,
    pub webhook: Option<Arc<Webhook>>,
    pub is_ready: AtomicBool,
    has_secret_files: bool,
}

impl State {
    /// Reads every file that the flags name. It blocks, and background work runs on the current runtime.
    pub(super) fn open(settings: &Settings, metrics: Metrics) -> Result<Self, Error> {
        let client = Arc::new(http_client(settings)?);
        let fetcher = Arc::new(KeyFetcher {
            runtime: Some(Handle::current()),
            client: Arc::clone(&client),
            bearer_directory: settings.bearer_dir.clone(),
            refresh_interval: settings.key_refresh,
            ..KeyFetcher::default()
        });
        let gate = Arc::new(open_gate(settings, &fetcher)?);
        let certificate = settings.tls_cert.as_ref().zip(settings.tls_key.as_ref());
        let tls = certificate.map(|(chain, key)| tls::open(chain, key, settings.tls_client_ca.as_deref()));

        let open_log = |path: &Path| {
            LogWriter::open("decision log", Destination::of_flag(path), metrics.lost_lines.clone())
                .map_err(|error| Error::Refused(format!("--decision-log {}: {error}", path.display())))
        };
        let decision_log = settings.decision_log.as_deref().map(open_log).transpose()?;
        let traces = Traces::start(settings.otlp_endpoint.clone(), &client, metrics.lost_spans.clone());
        let listeners = Listeners::new(tls.transpose()?.map(Arc::new));
        let webhook_url = settings.api.grant_webhook_file.as_deref().map(open_webhook_url).transpose()?;
        let (drain, lost) = (listeners.drain.clone(), metrics.lost_webhook_messages.clone());
        let webhook = webhook_url.map(|url| Webhook::new(url, gate.console_url.clone(), client, drain, lost));
        Ok(Self {
            gate,
            telemetry: Arc::new(Telemetry::new(metrics, decision_log, traces.map_err(Error::Refused)?)),
            fetcher,
            listeners,
            webhook: webhook.map(Arc::new),
            is_ready: AtomicBool::new(false),
            has_secret_files: !settings.session_key.is_empty() || settings.client_secret_file.is_some(),
        })
    }

    pub(super) fn reloadables(&self) -> Vec<Arc<dyn Reload>> {
        let policies = [&self.gate.policy].into_iter().chain(&self.gate.shadow).map(|policy| Arc::clone(policy) as _);
        policies.chain(self.other_files()).collect()
    }

    /// All that reloads, but for the policies.
    pub(super) fn other_files(&self) -> impl Iterator<Item = Arc<dyn Reload>> {
        let files: [Option<Arc<dyn Reload>>; _] = [
            self.listeners.tls.clone().map(|files| files as _),
            self.gate.asserter.clone().map(|files| files as _),
            self.has_secret_files.then(|| Arc::clone(&self.gate.sign_in.secrets) as _),
            self.gate.denial_page.clone().map(|files| files as _),
            self.webhook.as_ref().map(|webhook| Arc::clone(&webhook.url) as _),
        ];
        files.into_iter().flatten()
    }
}

fn http_client(settings: &Settings) -> Result<HttpClient, Error> {
    let authorities =
        settings.issuer_ca.as_ref().map(|path| read_file(&mut Disk, "--issuer-ca", path, tls::read_authorities));
    Ok(HttpClient::new(ClientSettings {
        authorities: authorities.transpose()?.unwrap_or_else(RootCertStore::empty),
        uses_proxy_env: settings.use_proxy_env,
        ..ClientSettings::default()
    }))
}

fn open_gate(settings: &Settings, fetcher: &Arc<KeyFetcher>) -> Result<Gate, Error> {
    let exposed = settings.exposed_address().cloned();
    let (allow_dev_issuer, has_session_key) = (settings.allow_dev_issuer, !settings.session_key.is_empty());
    let console_url = settings.console.url.clone();
    let validate = move |snapshot: &Snapshot| {
        console_url.iter().try_for_each(|url| url.require_own_host(snapshot))?;
        let (Some(exposed), identity) = (&exposed, snapshot.identity()) else { return Ok(()) };
        if !allow_dev_issuer && identity.issuers.iter().any(|issuer| issuer.issuer == DEVELOPMENT_ISSUER) {
            return Err(format!(
                "the policy trusts the development issuer {DEVELOPMENT_ISSUER}, whose key lets anyone be anyone, \
                 and {exposed} is not loopback; remove that issuer, or pass --allow-dev-issuer"
            ));
        }
        if !has_session_key && identity.sign_in.is_some() {
            return Err(format!(
                "the policy has identity.signIn, and {exposed} is not loopback; pass --session-key, \
                 so that replicas and restarts accept each other's sessions"
            ));
        }
        Ok(())
    };
    let policy = Arc::new(LivePolicy::open(&settings.policy, fetcher, validate)?);
    let shadow = settings.shadow.as_ref().map(|path| LivePolicy::open_shadow(path, fetcher, &policy));
    let asserter = (!settings.assertion_key.is_empty()).then(|| open_asserter(settings));
    Ok(Gate {
        watcher: Watcher::new(Arc::clone(&policy)),
        sign_in: SignIn::new(open_secrets(settings)?, Arc::clone(&fetcher.client), settings.api_url.clone()),
        policy,
        shadow: shadow.transpose()?.map(Arc::new),
        asserter: asserter.transpose()?.map(Arc::new),
        denial_page: settings.denial_page.as_deref().map(open_denial_page).transpose()?.map(Arc::new),
        console_url: settings.console.url.clone(),
    })
}

fn open_secrets(settings: &Settings) -> Result<Reloadable<Secrets>, Error> {
    let (key_files, secret_file) = (settings.session_key.clone(), settings.client_secret_file.clone());
    let read_secret = |bytes: &[u8]| {
        let text = policy::decode(bytes).map_err(|error| error.to_string())?;
        Some(text.trim().to_owned()).filter(|secret| !secret.is_empty()).ok_or("the file is empty".to_owned())
    };
    // Without a file, one key serves for as long as the process does.
    let mut own_key = [0xff; 33];
    getrandom::fill(&mut own_key[1..])
        .map_err(|error| Error::Refused(format!("cannot make a session key: {error}")))?;
    Reloadable::open("sign-in", Directory::read_only(), move |files, _| {
        let keys = key_files.iter().map(|path| read_file(files, "--session-key", path, SealingKey::derive));
        let own_key = key_files.is_empty().then(|| SealingKey::derive(&own_key).map_err(Error::Refused));
        let keys = SealingKeys::new(keys.chain(own_key).collect::<Result<_, _>>()?);
        let client_secret =
            secret_file.as_ref().map(|path| read_file(files, "--client-secret-file", path, read_secret));
        Ok(Secrets { keys, client_secret: client_secret.transpose()? })
    })
}

fn open_asserter(settings: &Settings) -> Result<Reloadable<Asserter>, Error> {
    let (issuer, paths) = (settings.assertion_issuer.clone(), settings.assertion_key.clone());
    Reloadable::open("assertion-key", Directory::read_only(), move |files, _| {
        let keys = paths.iter().map(|path| read_file(files, "--assertion-key", path, SigningKey::from_pem));
        Ok(Asserter::new(issuer.clone(), keys.collect::<Result<_, _>>()?))
    })
}

fn open_webhook_url(path: &Path) -> Result<Reloadable<http::Uri>, Error> {
    let path = path.to_owned();
    Reloadable::open("grant-webhook", Directory::read_only(), move |files, _| {
        read_file(files, "--grant-webhook-file", &path, Webhook::parse_url)
    })
}

fn open_denial_page(path: &Path) -> Result<Reloadable<DenialPage>, Error> {
    let path = path.to_owned();
    Reloadable::open("denial-page", Directory::read_only(), move |files, _| {
        read_file(files, "--denial-page", &path, |bytes| {
            DenialPage::new(&policy::decode(bytes).map_err(|error| error.to_string())?)
        })
    })
}
