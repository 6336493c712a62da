//! Keeps a copy of the ConfigMaps by listing and then watching.
//!
//! One task lists, watches and writes, never two of these at once, so the copy never goes back to an older state.

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::StreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ListParams, PostParams, WatchEvent, WatchParams};
use kube::{Api, Client, Config, ResourceExt};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{sleep, timeout};

use super::config_maps::{ConfigMaps, Location};
use crate::store::Error;
use crate::system::jitter;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The server ends each watch after this. One that outlasts it has a dead connection.
const WATCH_SECONDS: u32 = 10;
/// A server that has lost etcd still serves watches, which bring nothing. Only a list shows that.
const MAX_WATCHES_PER_LIST: u32 = 6;
const PAGE_SIZE: u32 = 50;
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// A handle to the task, which ends when this is dropped.
pub(super) struct Reflector {
    cache: Arc<ArcSwap<Cache>>,
    commands: UnboundedSender<Command>,
}

pub(super) struct Cache {
    pub maps: ConfigMaps,
    /// Why `maps` may be out of date.
    pub outage: Option<Error>,
}

/// A write, or without one a list.
struct Command {
    write: Option<Box<ConfigMap>>,
    reply: mpsc::Sender<Result<(), Error>>,
}

struct Task {
    api: Api<ConfigMap>,
    /// Never retries: a write that had landed would then seem to have met a conflict.
    writer: Api<ConfigMap>,
    location: Location,
    cache: Arc<ArcSwap<Cache>>,
}

impl Reflector {
    pub(super) fn start(location: Location) -> Result<Self, Error> {
        let cache = Arc::new(ArcSwap::from_pointee(Cache { maps: ConfigMaps::new(location.clone()), outage: None }));
        let (commands, mut received) = unbounded_channel::<Command>();
        let shared = Arc::clone(&cache);
        let run = async move {
            match connect(&location).await {
                Ok([api, writer]) => Task { api, writer, location, cache: shared }.run(received).await,
                Err(cause) => {
                    while let Some(command) = received.recv().await {
                        let hint = "run in a pod with a service account, or set KUBECONFIG";
                        let _ = command
                            .reply
                            .send(Err(Error::Refused(format!("no Kubernetes credentials ({hint}): {cause}"))));
                    }
                }
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .and_then(|runtime| {
                thread::Builder::new().name("kubernetes".to_owned()).spawn(move || runtime.block_on(run))
            })
            .map_err(|error| Error::Refused(format!("cannot start a thread: {error}")))?;
        Ok(Self { cache, commands })
    }

    pub(super) fn cache(&self) -> Arc<Cache> {
        self.cache.load_full()
    }

    /// Returns once the cache holds every write that finished before this call.
    pub(super) fn list(&self) -> Result<(), Error> {
        self.ask(None)
    }

    /// Updates a ConfigMap on condition of its `resourceVersion`, or creates one that has none.
    pub(super) fn write(&self, map: ConfigMap) -> Result<(), Error> {
        self.ask(Some(Box::new(map)))
    }

    fn ask(&self, write: Option<Box<ConfigMap>>) -> Result<(), Error> {
        let (reply, answer) = mpsc::channel();
        let answer = self.commands.send(Command { write, reply }).ok().and_then(|()| answer.recv().ok());
        answer.unwrap_or_else(|| Err(Error::Unavailable("the Kubernetes client has stopped".to_owned())))
    }
}

impl Task {
    async fn run(self, mut commands: UnboundedReceiver<Command>) {
        let (mut next, mut backoff) = (commands.recv().await, MIN_BACKOFF);
        loop {
            let mut waiting = None;
            match next {
                Some(Command { write: Some(map), reply }) => drop(reply.send(self.write(&map).await)),
                Some(Command { write: None, reply }) => waiting = Some(reply),
                None => {}
            }
            let listed = self.list().await;
            waiting.map(|reply| reply.send(listed.clone().map(drop)));
            let follow = async {
                if let Ok(mut version) = listed {
                    for _ in 0..MAX_WATCHES_PER_LIST {
                        if let Err(cause) = self.watch(&mut version).await {
                            tracing::info!(cause, "the watch of the ConfigMaps ended; listing them again");
                            break;
                        }
                        backoff = MIN_BACKOFF;
                    }
                }
                sleep(jitter(backoff)).await;
                backoff = MAX_BACKOFF.min(2 * backoff);
            };
            next = tokio::select! {
                command = commands.recv() => match command {
                    None => return,
                    command => command,
                },
                () = follow => None,
            };
        }
    }

    /// Replaces the cache, and gives the version to watch from. Without a `resourceVersion`, a list is consistent.
    async fn list(&self) -> Result<String, Error> {
        let mut parameters = ListParams::default().labels(&self.location.selector()).limit(PAGE_SIZE);
        let mut maps = ConfigMaps::new(self.location.clone());
        loop {
            let page = match bounded(self.api.list(&parameters)).await {
                Ok(page) => page,
                Err(failure) => {
                    let error = Error::Unavailable(format!(
                        "cannot list ConfigMaps from the Kubernetes API server: {}",
                        failure.cause
                    ));
                    let maps = self.cache.load().maps.clone();
                    if self.cache.load().outage.is_none() {
                        self.cache.store(Arc::new(Cache { maps, outage: Some(error.clone()) }));
                    }
                    return Err(error);
                }
            };
            page.items.into_iter().for_each(|map| maps.insert(map));
            parameters.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if parameters.continue_token.is_none() {
                self.cache.store(Arc::new(Cache { maps, outage: None }));
                return Ok(page.metadata.resource_version.unwrap_or_default());
            }
        }
    }

    /// Applies the events of one watch, and advances `version`. An error, such as 410, calls for a new list.
    async fn watch(&self, version: &mut String) -> Result<(), String> {
        let parameters = WatchParams::default().labels(&self.location.selector()).timeout(WATCH_SECONDS);
        let started = tokio::time::Instant::now();
        let follow = async {
            let mut events =
                pin!(bounded(self.api.watch(&parameters, version)).await.map_err(|failure| failure.cause)?);
            while let Some(event) = events.next().await {
                *version = match event.map_err(|error| error.to_string())? {
                    WatchEvent::Added(map) | WatchEvent::Modified(map) => self.apply(map, ConfigMaps::insert),
                    WatchEvent::Deleted(map) => self.apply(map, |maps, map| maps.remove(&map)),
                    WatchEvent::Bookmark(bookmark) => bookmark.metadata.resource_version,
                    WatchEvent::Error(status) => return Err(status.message),
                };
            }
            if started.elapsed() < MAX_BACKOFF { Err("the server closed it at once".to_owned()) } else { Ok(()) }
        };
        let limit = Duration::from_secs(WATCH_SECONDS.into()) + MAX_BACKOFF;
        timeout(limit, follow).await.unwrap_or_else(|_| Err("the server is silent".to_owned()))
    }

    async fn write(&self, map: &ConfigMap) -> Result<(), Error> {
        let (name, parameters) =
            (map.name_any(), PostParams { field_manager: Some("iamgate".to_owned()), dry_run: false });
        let is_new = map.resource_version().is_none();
        let written = match is_new {
            true => bounded(self.writer.create(&parameters, map)).await,
            false => bounded(self.writer.replace(&name, &parameters, map)).await,
        };
        let Failure { code, cause } = match written {
            Ok(map) => {
                self.apply(map, ConfigMaps::insert);
                return Ok(());
            }
            Err(failure) => failure,
        };
        Err(match code {
            Some(409) if is_new && self.is_unlabelled(&name).await => {
                Error::Forbidden(format!("the ConfigMap {name} exists without the label {}", self.location.selector()))
            }
            Some(404) if !is_new => Error::Outdated,
            Some(409 | 429) => Error::Outdated,
            Some(413) => Error::Full(format!("the ConfigMap {name}: {cause}")),
            Some(400 | 403 | 404 | 422) => {
                Error::Forbidden(format!("Kubernetes refused to write the ConfigMap {name}: {cause}"))
            }
            _ => Error::Unavailable(format!(
                "the Kubernetes API server did not confirm the write of {name}, which may have been made; read again: {cause}"
            )),
        })
    }

    /// Whether a ConfigMap that is known to exist is not among ours.
    async fn is_unlabelled(&self, name: &str) -> bool {
        let parameters =
            ListParams::default().labels(&self.location.selector()).fields(&format!("metadata.name={name}"));
        bounded(self.api.list(&parameters)).await.is_ok_and(|found| found.items.is_empty())
    }

    /// Changes the cache, and gives the ConfigMap's version.
    fn apply(&self, map: ConfigMap, change: fn(&mut ConfigMaps, ConfigMap)) -> String {
        let (version, mut maps) = (map.resource_version().unwrap_or_default(), self.cache.load().maps.clone());
        change(&mut maps, map);
        self.cache.store(Arc::new(Cache { maps, outage: None }));
        version
    }
}

/// The clients for reading and for writing. They read a rotated token again, and the first retries after 429.
async fn connect(location: &Location) -> Result<[Api<ConfigMap>; 2], String> {
    let mut config = Config::infer().await.map_err(|error| error.to_string())?;
    // `HTTPS_PROXY` is there for issuers, outside the cluster.
    config.proxy_url = None;
    let api = |default_retry| {
        let mut config = config.clone();
        config.default_retry = default_retry;
        Client::try_from(config)
            .map(|client| Api::namespaced(client, &location.namespace))
            .map_err(|error| error.to_string())
    };
    Ok([api(true)?, api(false)?])
}

struct Failure {
    /// The HTTP status, if the server answered.
    code: Option<u16>,
    cause: String,
}

async fn bounded<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    match timeout(REQUEST_TIMEOUT, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(Failure { code: Some(status.code), cause: status.message }),
        Ok(Err(error)) => {
            let root = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
            Err(Failure { code: None, cause: root.unwrap_or(&error).to_string() })
        }
        Err(_) => Err(Failure { code: None, cause: "no answer within 5 s; it is away, or throttles us".to_owned() }),
    }
}
