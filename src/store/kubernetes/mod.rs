//! The store `kube://NAMESPACE/NAME`: a policy's files are the keys of labelled ConfigMaps.

mod config_maps;
mod reflector;

use std::path::Path;
use std::sync::Arc;

use super::{Error, Revision, Store, Write, WriteGuard};
use crate::policy::{Files, KUBERNETES_SCHEME};
use config_maps::{Location, MAX_CONFIG_MAP_BYTES};
use reflector::{Cache, Reflector};

/// Reads never wait for the API server: they see the cache that the reflector keeps.
pub(super) struct Kubernetes {
    reflector: Reflector,
    /// What the last load saw.
    loaded: Option<Arc<Cache>>,
}

impl Kubernetes {
    /// Fails if the ConfigMaps cannot be listed.
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let location = Location::parse(path).ok_or_else(|| {
            Error::Refused(format!("{}: write {KUBERNETES_SCHEME}NAMESPACE/NAME, in lower case", path.display()))
        })?;
        let reflector = Reflector::start(location)?;
        reflector.list()?;
        Ok(Self { reflector, loaded: None })
    }
}

impl Store for Kubernetes {
    fn is_load_due(&mut self, is_forced: bool) -> bool {
        is_forced || self.loaded.as_ref().is_none_or(|loaded| !Arc::ptr_eq(loaded, &self.reflector.cache()))
    }

    fn load(&mut self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error> {
        let cache = self.loaded.insert(self.reflector.cache());
        if let Some(outage) = &cache.outage {
            return Err(outage.clone());
        }
        cache.maps.validate()?;
        read(&mut &cache.maps);
        Ok(())
    }

    fn read(&self, read: &mut dyn FnMut(&mut dyn Files)) -> Result<(), Error> {
        read(&mut &self.reflector.cache().maps);
        Ok(())
    }

    fn begin_write(&mut self) -> Result<WriteGuard, Error> {
        self.reflector.list().map(|()| Box::new(()) as _)
    }

    fn commit(&mut self, write: &Write<'_>, before: &mut dyn FnMut() -> Result<(), Error>) -> Result<(), Error> {
        let mut maps = &self.reflector.cache().maps;
        if Revision::of(&maps.read(write.path)) != write.based_on {
            return Err(Error::Outdated);
        }
        let updated = maps.holder_with(write.path, write.text)?;
        before()?;
        self.reflector.write(updated)
    }

    fn max_file_bytes(&self) -> usize {
        MAX_CONFIG_MAP_BYTES
    }

    fn has_other_writers(&self) -> bool {
        true
    }

    fn catch_up(&mut self) {
        if self.reflector.cache().outage.is_none() {
            // A failure shows in the cache.
            let _ = self.reflector.list();
        }
    }
}
