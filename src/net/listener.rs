//! Accepts connections on TCP or a Unix socket, with or without TLS.

use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::reload::Reloadable;

pub(super) const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const BACKLOG: u32 = 4096;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub(super) struct Listener {
    socket: Socket,
    address: Address,
    tls: Option<Arc<Reloadable<TlsAcceptor>>>,
    drain: Drain,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Tells a connection to finish. The server exits once every copy is dropped.
#[derive(Clone)]
pub(super) struct Drain(pub watch::Receiver<bool>);

impl Listener {
    /// The listener belongs to the runtime that this is called in.
    pub(super) fn bind(address: &Address, tls: Option<Arc<Reloadable<TlsAcceptor>>>, drain: Drain) -> io::Result<Self> {
        let (socket, address) = match address {
            Address::Tcp(address) => {
                let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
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
        Ok(Self { socket, address, tls, drain })
    }

    /// With the real port, where 0 was asked for.
    pub(super) fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Runs `serve` for each connection, at most `limit` at a time, until the drain begins.
    pub(super) async fn accept_each<F>(
        self,
        limit: usize,
        serve: impl Fn(Box<dyn Io>, Option<SocketAddr>, Drain) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let places = Arc::new(Semaphore::new(limit));
        let mut own_drain = self.drain.clone();
        loop {
            let next = async { (Arc::clone(&places).acquire_owned().await, self.accept().await) };
            let (place, (io, peer)) = tokio::select! {
                next = next => next,
                () = own_drain.begun() => return,
            };
            let tls = self.tls.as_ref().map(|tls| tls.get());
            let (serve, drain) = (serve.clone(), self.drain.clone());
            tokio::spawn(async move {
                match secure(io, tls).await {
                    Ok(io) => serve(io, peer, drain).await,
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                }
                drop(place);
            });
        }
    }

    async fn accept(&self) -> (Box<dyn Io>, Option<SocketAddr>) {
        loop {
            let accepted: io::Result<(Box<dyn Io>, _)> = match &self.socket {
                Socket::Tcp(socket) => socket.accept().await.map(|(stream, peer)| {
                    // Fails only for a connection that is already gone.
                    let _ = stream.set_nodelay(true);
                    (Box::new(stream) as _, Some(peer))
                }),
                Socket::Unix(socket) => socket.accept().await.map(|(stream, _)| (Box::new(stream) as _, None)),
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
    pub(super) async fn begun(&mut self) {
        let _ = self.0.wait_for(|has_begun| *has_begun).await;
    }
}

impl Address {
    /// Whether only this machine can connect.
    pub(super) fn is_loopback(&self) -> bool {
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
        Some(tls) => Ok(Box::new(timeout(HANDSHAKE_LIMIT, tls.accept(io)).await??)),
        None => Ok(io),
    }
}

/// Left by a server that was killed. Any other file, and a socket in use, is not ours to remove.
fn is_abandoned_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}
