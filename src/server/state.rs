//! Everything that the listeners share.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use serde::Serialize;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::listener::{Address, Drain, Listener};
use super::live::Live;
use super::log_writer::{Destination, LogWriter};
use super::metrics::Metrics;
use super::record::Record;
use super::reload::{LoadError, LoadStatus, Reload, Reloadable, Subject, read_file};
use super::spans::Spans;
use super::{Settings, lock, tls};
use crate::envoy::DenialPage;
use crate::identity::signing::SigningKey;
use crate::identity::{Asserter, HttpClient, IssuerStatus, KeyFetcher};
use crate::policy::{self, Disk};

pub(super) struct State {
    pub policy: Arc<Reloadable<Live>>,
    pub shadow: Option<Arc<Reloadable<Live>>>,
    pub tls: Option<Arc<Reloadable<TlsAcceptor>>>,
    pub asserter: Option<Arc<Reloadable<Asserter>>>,
    pub denial_page: Option<Arc<Reloadable<DenialPage>>>,
    pub built_in_page: DenialPage,
    pub fetcher: Arc<KeyFetcher>,
    pub metrics: Metrics,
    pub decision_log: Option<LogWriter>,
    pub spans: Option<Arc<Spans>>,
    /// Is handed each check's record, on the thread that answers it, so it must be quick.
    pub observer: OnceLock<Box<dyn Fn(Record) + Send + Sync>>,
    pub last_reported_second: AtomicI64,
    /// The runtime for everything but checks.
    pub control: Handle,
    pub is_ready: AtomicBool,
    pub drain: watch::Sender<bool>,
    listeners: Mutex<BTreeMap<&'static str, String>>,
}

/// The document at `/status`.
#[derive(Serialize)]
pub(super) struct Status {
    pub version: String,
    #[serde(flatten)]
    pub load: LoadStatus,
    pub warnings: usize,
    pub ready: bool,
    /// By the name of the flag.
    pub listeners: BTreeMap<&'static str, String>,
    pub issuers: Vec<IssuerStatus>,
    pub shadow: Option<ShadowStatus>,
    /// The certificates, assertion keys and denial page, where given.
    pub files: BTreeMap<&'static str, LoadStatus>,
}

#[derive(Serialize)]
pub(super) struct ShadowStatus {
    pub version: String,
    #[serde(flatten)]
    pub load: LoadStatus,
    pub gains: u64,
    pub loses: u64,
}

impl Subject for Asserter {}

impl Subject for DenialPage {}

impl State {
    /// Reads every file that the flags name. Blocks.
    pub(super) fn open(settings: &Settings, metrics: Metrics, control: Handle) -> Result<Self, LoadError> {
        let client =
            settings.issuer_ca.as_ref().map(|path| read_file(&mut Disk, "--issuer-ca", path, HttpClient::trusting));
        let fetcher = Arc::new(KeyFetcher {
            runtime: Some(control.clone()),
            client: client.transpose()?.unwrap_or_default(),
            refresh_interval: settings.key_refresh,
            ..KeyFetcher::default()
        });
        let policy = Arc::new(Live::open(settings, &fetcher)?);
        let shadow = settings.shadow.as_ref().map(|path| Live::open_shadow(path, &fetcher, &policy));
        let certificate = settings.tls_cert.as_ref().zip(settings.tls_key.as_ref());
        let tls = certificate.map(|(chain, key)| tls::open(chain, key, settings.tls_client_ca.as_deref()));
        let asserter = (!settings.assertion_key.is_empty()).then(|| open_asserter(settings));
        let denial_page = settings.denial_page.as_deref().map(open_denial_page);
        let open_log = |path: &Path| {
            LogWriter::open("decision log", Destination::of_flag(path), metrics.lost_lines.clone())
                .map_err(|error| LoadError::Refused(format!("--decision-log {}: {error}", path.display())))
        };
        let spans = |endpoint| Arc::new(Spans::new(endpoint, Arc::clone(&fetcher), metrics.lost_spans.clone()));
        Ok(Self {
            policy,
            shadow: shadow.transpose()?.map(Arc::new),
            tls: tls.transpose()?.map(Arc::new),
            asserter: asserter.transpose()?.map(Arc::new),
            denial_page: denial_page.transpose()?.map(Arc::new),
            built_in_page: DenialPage::default(),
            decision_log: settings.decision_log.as_deref().map(open_log).transpose()?,
            spans: settings.otlp_endpoint.clone().map(spans),
            fetcher,
            metrics,
            observer: OnceLock::new(),
            last_reported_second: AtomicI64::new(0),
            control,
            is_ready: AtomicBool::new(false),
            drain: watch::Sender::new(false),
            listeners: Mutex::default(),
        })
    }

    /// Binds the listener of the flag `name`, with TLS if the server has a certificate. It drains at shutdown.
    pub(super) fn bind(&self, name: &'static str, address: &Address) -> Result<Listener, String> {
        self.bind_with(name, address, self.tls.clone(), Drain(self.drain.subscribe()))
    }

    /// Like [`Self::bind`], for a listener to which people send their own tokens.
    pub(super) fn bind_for_tokens(
        &self,
        name: &'static str,
        address: &Address,
        allow_plaintext: bool,
    ) -> Result<Listener, String> {
        if !address.is_loopback() && self.tls.is_none() && !allow_plaintext {
            return Err(format!(
                "--{name} {address} is not loopback, and callers' tokens would cross the network in the clear; \
                 pass --tls-cert and --tls-key, or --{name}-allow-plaintext if a mesh encrypts this port"
            ));
        }
        self.bind(name, address)
    }

    pub(super) fn bind_with(
        &self,
        name: &'static str,
        address: &Address,
        tls: Option<Arc<Reloadable<TlsAcceptor>>>,
        drain: Drain,
    ) -> Result<Listener, String> {
        let listener = Listener::bind(address, tls, drain)
            .map_err(|error| format!("cannot listen on {address} (--{name}): {error}"))?;
        tracing::info!(flag = name, address = %listener.address(), tls = listener.is_tls(), "listening");
        lock(&self.listeners).insert(name, listener.address().to_string());
        Ok(listener)
    }

    pub(super) fn reloadables(&self) -> Vec<Arc<dyn Reload>> {
        let policies = [&self.policy].into_iter().chain(&self.shadow).map(|policy| Arc::clone(policy) as _);
        policies.chain(self.other_files()).collect()
    }

    pub(super) fn status(&self) -> Status {
        // In this order, an error that has cleared is never shown beside the version from before it.
        let (load, live) = (self.policy.status(), self.policy.get());
        Status {
            version: live.snapshot.version().to_owned(),
            load,
            warnings: live.snapshot.warnings().len(),
            ready: self.is_ready.load(Ordering::Relaxed),
            listeners: lock(&self.listeners).clone(),
            issuers: live.authenticator.status(),
            shadow: self.shadow.as_ref().map(|shadow| ShadowStatus {
                load: shadow.status(),
                version: shadow.get().snapshot.version().to_owned(),
                gains: self.metrics.shadow_gains.get(),
                loses: self.metrics.shadow_losses.get(),
            }),
            files: self.other_files().map(|files| (files.name(), files.status())).collect(),
        }
    }

    fn other_files(&self) -> impl Iterator<Item = Arc<dyn Reload>> {
        let tls = self.tls.clone().map(|files| files as _);
        [tls, self.asserter.clone().map(|files| files as _), self.denial_page.clone().map(|files| files as _)]
            .into_iter()
            .flatten()
    }
}

fn open_asserter(settings: &Settings) -> Result<Reloadable<Asserter>, LoadError> {
    let (issuer, paths) = (settings.assertion_issuer.clone(), settings.assertion_key.clone());
    Reloadable::open("assertion-key", move |files, _| {
        let keys = paths.iter().map(|path| read_file(files, "--assertion-key", path, SigningKey::from_pem));
        Ok(Asserter::new(issuer.clone(), keys.collect::<Result<_, _>>()?))
    })
}

fn open_denial_page(path: &Path) -> Result<Reloadable<DenialPage>, LoadError> {
    let path = path.to_owned();
    Reloadable::open("denial-page", move |files, _| {
        read_file(files, "--denial-page", &path, |bytes| {
            DenialPage::new(&policy::decode(bytes).map_err(|error| error.to_string())?)
        })
    })
}
