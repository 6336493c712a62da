//! Accepts connections on TCP or a Unix socket, with or without TLS.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, fs, io};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::store::Reloadable;
use crate::system::lock;

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const BACKLOG: u32 = 4096;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Binds a server's listeners, each under the name of its flag.
pub(crate) struct Listeners {
    pub tls: Option<Arc<Reloadable<TlsAcceptor>>>,
    /// Set at shutdown. It is closed once every connection has finished.
    pub drain: watch::Sender<bool>,
    bound: Mutex<BTreeMap<&'static str, String>>,
}

pub(crate) struct Listener {
    socket: Socket,
    address: Address,
    tls: Option<Arc<Reloadable<TlsAcceptor>>>,
    drain: Drain,
    /// The runtimes that take connections in turn.
    runtimes: Vec<Handle>,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Tells a connection to finish. The server exits once every copy is dropped.
#[derive(Clone)]
pub(crate) struct Drain(pub watch::Receiver<bool>);

impl Listeners {
    pub(crate) fn new(tls: Option<Arc<Reloadable<TlsAcceptor>>>) -> Self {
        Self { tls, drain: watch::Sender::new(false), bound: Mutex::default() }
    }

    /// Binds a listener that has TLS if the server has a certificate, and drains at shutdown.
    pub(crate) fn bind(&self, flag: &'static str, address: &Address) -> Result<Listener, String> {
        self.bind_with(flag, address, self.tls.clone(), Drain(self.drain.subscribe()))
    }

    /// Like [`Self::bind`], for a listener to which people send their own tokens.
    pub(crate) fn bind_for_tokens(
        &self,
        flag: &'static str,
        address: &Address,
        allow_plaintext: bool,
    ) -> Result<Listener, String> {
        if !address.is_loopback() && self.tls.is_none() && !allow_plaintext {
            return Err(format!(
                "--{flag} {address} is not loopback, and callers' tokens would cross the network in the clear; \
                 pass --tls-cert and --tls-key, or --{flag}-allow-plaintext if a mesh encrypts this port"
            ));
        }
        self.bind(flag, address)
    }

    pub(crate) fn bind_with(
        &self,
        flag: &'static str,
        address: &Address,
        tls: Option<Arc<Reloadable<TlsAcceptor>>>,
        drain: Drain,
    ) -> Result<Listener, String> {
        let listener = Listener::bind(address, tls, drain)
            .map_err(|error| format!("cannot listen on {address} (--{flag}): {error}"))?;
        tracing::info!(flag, address = %listener.address, tls = listener.tls.is_some(), "listening");
        lock(&self.bound).insert(flag, listener.address.to_string());
        Ok(listener)
    }

    /// Each flag's address, with the real port where 0 was asked for.
    pub(crate) fn bound(&self) -> BTreeMap<&'static str, String> {
        lock(&self.bound).clone()
    }
}

impl Listener {
    fn bind(address: &Address, tls: Option<Arc<Reloadable<TlsAcceptor>>>, drain: Drain) -> io::Result<Self> {
        let (socket, address) = match address {
            Address::Tcp(address) => {
                let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                // Accepted connections inherit this, so a peer that vanished does not hold its watches for ever.
                socket.set_keepalive(true)?;
                socket.bind(*address)?;
                let bound = Address::Tcp(socket.local_addr()?);
                (Socket::Tcp(socket.listen(BACKLOG)?), bound)
            }
            Address::Unix(path) => {
                if is_abandoned_socket(path) {
                    fs::remove_file(path)?;
                }
                (Socket::Unix(UnixListener::bind(path)?), address.clone())
            }
        };
        Ok(Self { socket, address, tls, drain, runtimes: vec![Handle::current()] })
    }

    /// Serves each connection on the next of these runtimes, in place of the one that bound the listener.
    pub(crate) fn spread_over(mut self, runtimes: Vec<Handle>) -> Self {
        self.runtimes = runtimes;
        self
    }

    /// Runs `serve` for each connection, at most `limit` at a time, until the drain begins.
    pub(crate) async fn accept_each<F>(
        self,
        limit: usize,
        serve: impl Fn(Box<dyn Io>, Option<SocketAddr>, Drain) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let permits = Arc::new(Semaphore::new(limit));
        let mut own_drain = self.drain.clone();
        for runtime in self.runtimes.iter().cycle() {
            let next = async { (Arc::clone(&permits).acquire_owned().await, self.accept(runtime).await) };
            let (permit, (io, peer)) = tokio::select! {
                next = next => next,
                () = own_drain.begun() => return,
            };
            let tls = self.tls.as_ref().map(|tls| tls.get());
            let (serve, drain) = (serve.clone(), self.drain.clone());
            runtime.spawn(async move {
                match secure(io, tls).await {
                    Ok(io) => serve(io, peer, drain).await,
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                }
                drop(permit);
            });
        }
    }

    /// Accepts a connection, and registers it with `runtime`.
    async fn accept(&self, runtime: &Handle) -> (Box<dyn Io>, Option<SocketAddr>) {
        loop {
            let accepted: io::Result<(Box<dyn Io>, _)> = match &self.socket {
                Socket::Tcp(socket) => socket.accept().await.and_then(|(stream, peer)| {
                    // Fails only for a connection that is already gone.
                    let _ = stream.set_nodelay(true);
                    let _entered = runtime.enter();
                    Ok((Box::new(TcpStream::from_std(stream.into_std()?)?) as _, Some(peer)))
                }),
                Socket::Unix(socket) => socket.accept().await.and_then(|(stream, _)| {
                    let _entered = runtime.enter();
                    Ok((Box::new(UnixStream::from_std(stream.into_std()?)?) as _, None))
                }),
            };
            match accepted {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Out of descriptors, most likely, which trying again at once would not mend.
                Err(error) => {
                    tracing::warn!(address = %self.address, %error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

impl Drain {
    pub(crate) async fn begun(&mut self) {
        let _ = self.0.wait_for(|has_begun| *has_begun).await;
    }
}

impl Address {
    /// Whether only this machine can connect.
    pub(crate) fn is_loopback(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = match text.strip_prefix("unix:") {
            Some("") => None,
            Some(path) => Some(Self::Unix(path.strip_prefix("//").unwrap_or(path).into())),
            None => text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)).map(Self::Tcp),
        };
        address.ok_or("expected HOST:PORT or unix:PATH, such as 127.0.0.1:9191, [::]:9191 or unix:/run/iamgate.sock")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

async fn secure(io: Box<dyn Io>, tls: Option<Arc<TlsAcceptor>>) -> io::Result<Box<dyn Io>> {
    match tls {
        Some(tls) => Ok(Box::new(timeout(HANDSHAKE_TIMEOUT, tls.accept(io)).await??)),
        None => Ok(io),
    }
}

/// Left by a server that was killed. Any other file, and a socket in use, is not ours to remove.
fn is_abandoned_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}
