//! Saved logins: a file for each origin, which only the user can read.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::Proxy;

/// What a proxy says at `/_iamgate/client`: where to sign in, and where else the token may go.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ClientDescription {
    pub issuer: String,
    pub client_id: String,
    pub scopes: Vec<String>,
    pub api_url: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Login {
    pub origin: String,
    /// As the person confirmed it.
    pub client: ClientDescription,
    /// The `--ca` that it was made with.
    pub ca: Option<PathBuf>,
    pub uses_device_code: bool,
    pub id_token: String,
    pub refresh_token: Option<String>,
}

impl Login {
    pub(super) fn read(proxy: &Proxy) -> Result<Option<Self>, String> {
        let path = file_of(proxy, "json")?;
        match read_file(&path) {
            Ok(login) => Ok(Some(login).filter(|login| login.origin == proxy.to_string())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("{}: {error}; `iamgate logout {proxy}` removes it", path.display())),
        }
    }

    /// Every login that can be read.
    pub(super) fn all() -> Vec<Self> {
        files().unwrap_or_default().iter().filter_map(|path| read_file(path).ok()).collect()
    }

    /// Call it with the [`lock`] held.
    pub(super) fn save(&self, proxy: &Proxy) -> Result<(), String> {
        let (draft, path) = (file_of(proxy, "draft")?, file_of(proxy, "json")?);
        let _ = fs::remove_file(&draft);
        let write = || {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(|error| format!("cannot save the login in {}: {error}", path.display()))
    }
}

/// Keeps other processes from signing in to this origin, until it is dropped. A refresh token may work only once.
pub(super) async fn lock(proxy: &Proxy) -> Result<File, String> {
    let (directory, path) = (directory()?, file_of(proxy, "lock")?);
    let acquire = move || {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let file = File::options().append(true).create(true).mode(0o600).open(path)?;
        file.lock().map(|()| file)
    };
    let locked = tokio::task::spawn_blocking(acquire).await.map_err(io::Error::other).flatten();
    locked.map_err(|error| format!("cannot lock the saved login: {error}"))
}

/// Removes one origin's login, or all. Gives how many there were.
pub(super) fn forget(proxy: Option<&Proxy>) -> Result<usize, String> {
    let only = proxy.map(|proxy| file_of(proxy, "json")).transpose()?;
    let paths: Vec<_> = files()?.into_iter().filter(|path| only.as_ref().is_none_or(|only| only == path)).collect();
    for path in &paths {
        fs::remove_file(path).map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(paths.len())
}

fn read_file(path: &Path) -> io::Result<Login> {
    // The parser's message might quote a token.
    serde_json::from_slice(&fs::read(path)?).map_err(|_| io::Error::other("the saved login is damaged"))
}

fn files() -> Result<Vec<PathBuf>, String> {
    let paths = fs::read_dir(directory()?).into_iter().flatten().flatten().map(|entry| entry.path());
    Ok(paths.filter(|path| path.extension().is_some_and(|extension| extension == "json")).collect())
}

fn file_of(proxy: &Proxy, extension: &str) -> Result<PathBuf, String> {
    const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');
    Ok(directory()?.join(format!("{}.{extension}", utf8_percent_encode(&proxy.to_string(), ESCAPED))))
}

fn directory() -> Result<PathBuf, String> {
    let configured = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = configured.or_else(|| Some(std::env::home_dir()?.join(".config")));
    Ok(base.ok_or("there is no home directory to keep logins in; set XDG_CONFIG_HOME")?.join("iamgate/logins"))
}
