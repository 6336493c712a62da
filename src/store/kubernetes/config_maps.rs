//! A policy's ConfigMaps, seen as files.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use crate::policy::{Files, GRANTS_FILE, KUBERNETES_SCHEME};
use crate::store::Error;

const LABEL: &str = "iamgate/policy";
/// Kubernetes' limit on the values of one ConfigMap together.
pub(super) const MAX_CONFIG_MAP_BYTES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 63;

#[derive(Clone, Debug)]
pub(super) struct Location {
    pub namespace: String,
    name: String,
    /// The directory that the files seem to be in.
    root: PathBuf,
}

#[derive(Clone)]
pub(super) struct ConfigMaps {
    location: Location,
    by_name: BTreeMap<String, Arc<ConfigMap>>,
}

impl Location {
    pub(super) fn parse(path: &Path) -> Option<Self> {
        let (namespace, name) =
            path.to_str()?.strip_prefix(KUBERNETES_SCHEME)?.trim_end_matches('/').split_once('/')?;
        // Both go into a URL, and the name into a label selector.
        let is_name = |text: &str| {
            text.len() <= MAX_NAME_BYTES
                && text.starts_with(|first: char| first.is_ascii_alphanumeric())
                && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
        };
        (is_name(namespace) && is_name(name)).then(|| Self {
            namespace: namespace.to_owned(),
            name: name.to_owned(),
            root: path.to_owned(),
        })
    }

    pub(super) fn selector(&self) -> String {
        format!("{LABEL}={}", self.name)
    }

    fn grants_map(&self) -> String {
        format!("{}-grants", self.name)
    }

    fn key<'p>(&self, path: &'p Path) -> io::Result<&'p str> {
        let key = path.strip_prefix(&self.root).ok().and_then(Path::to_str).filter(|key| !key.contains('/'));
        key.ok_or_else(|| io::Error::other("in Kubernetes, a file is a ConfigMap's key, and has no directory"))
    }
}

impl ConfigMaps {
    pub(super) fn new(location: Location) -> Self {
        Self { location, by_name: BTreeMap::new() }
    }

    pub(super) fn insert(&mut self, map: ConfigMap) {
        self.by_name.insert(map.name_any(), Arc::new(map));
    }

    pub(super) fn remove(&mut self, map: &ConfigMap) {
        self.by_name.remove(&map.name_any());
    }

    /// Refuses a key that two ConfigMaps have, whether or not the policy reads it.
    pub(super) fn validate(&self) -> Result<(), Error> {
        let keys = self.by_name.values().flat_map(|map| entries(map)).map(|(key, _)| key);
        for key in keys {
            self.holder(key).map_err(|error| Error::Refused(error.to_string()))?;
        }
        Ok(())
    }

    /// The ConfigMap that holds `path`, with `text` in it. The one for grants is made if it is missing.
    pub(super) fn holder_with(&self, path: &Path, text: &str) -> Result<ConfigMap, Error> {
        let key = self.location.key(path).map_err(|_| Error::Outdated)?;
        let mut map = match self.holder(key).map_err(|_| Error::Outdated)? {
            Some(holder) => holder.clone(),
            None if key == GRANTS_FILE => self.grants_map(),
            None => return Err(Error::Outdated),
        };
        if map.immutable == Some(true) {
            return Err(Error::Forbidden(format!("the ConfigMap {} is immutable", map.name_any())));
        }
        map.binary_data.as_mut().and_then(|binary| binary.remove(key));
        map.data.get_or_insert_default().insert(key.to_owned(), text.to_owned());
        if entries(&map).map(|(_, value)| value.len()).sum::<usize>() > MAX_CONFIG_MAP_BYTES {
            return Err(Error::Full(format!("{key} in the ConfigMap {}, which holds at most 1 MiB", map.name_any())));
        }
        Ok(map)
    }

    fn grants_map(&self) -> ConfigMap {
        let name = self.location.grants_map();
        self.by_name.get(&name).map(|map| ConfigMap::clone(map)).unwrap_or_else(|| {
            let labels = BTreeMap::from([(LABEL.to_owned(), self.location.name.clone())]);
            let metadata = ObjectMeta { name: Some(name), labels: Some(labels), ..ObjectMeta::default() };
            ConfigMap { metadata, ..ConfigMap::default() }
        })
    }

    fn holder(&self, key: &str) -> io::Result<Option<&ConfigMap>> {
        // A copy of the grants that came along with the other files would bring revoked ones back.
        let may_hold = |name: &str| key != GRANTS_FILE || name == self.location.grants_map();
        let mut holders = self.by_name.iter().filter(|(name, map)| may_hold(name) && value(map, key).is_some());
        match (holders.next(), holders.next()) {
            (Some((one, _)), Some((other, _))) => {
                Err(io::Error::other(format!("the key {key} is in two ConfigMaps, {one} and {other}; remove one")))
            }
            (only, _) => Ok(only.map(|(_, map)| &**map)),
        }
    }
}

impl Files for &ConfigMaps {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let key = self.location.key(path)?;
        self.holder(key)?.and_then(|map| value(map, key)).map(<[u8]>::to_vec).ok_or_else(|| {
            let (namespace, label) = (&self.location.namespace, self.location.selector());
            let message = format!("no ConfigMap in the namespace {namespace} with the label {label} has this key");
            io::Error::new(io::ErrorKind::NotFound, message)
        })
    }

    fn name(&self, path: &Path) -> String {
        let Ok(key) = self.location.key(path) else {
            return path.strip_prefix(&self.location.root).unwrap_or(path).display().to_string();
        };
        match self.holder(key) {
            _ if key == GRANTS_FILE => format!("configmap/{}/{key}", self.location.grants_map()),
            Ok(Some(map)) => format!("configmap/{}/{key}", map.name_any()),
            _ => key.to_owned(),
        }
    }
}

fn entries(map: &ConfigMap) -> impl Iterator<Item = (&str, &[u8])> {
    let texts = map.data.iter().flatten().map(|(key, text)| (key.as_str(), text.as_bytes()));
    texts.chain(map.binary_data.iter().flatten().map(|(key, bytes)| (key.as_str(), bytes.0.as_slice())))
}

fn value<'a>(map: &'a ConfigMap, key: &str) -> Option<&'a [u8]> {
    let text = map.data.as_ref().and_then(|data| data.get(key)).map(String::as_bytes);
    text.or_else(|| Some(&map.binary_data.as_ref()?.get(key)?.0))
}
