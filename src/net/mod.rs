//! Listeners, TLS, and the one HTTP client.

mod client;
mod grpc;
mod http;
mod listener;
pub(crate) mod tls;

pub(crate) use client::{ClientSettings, HttpClient, is_loopback};
pub(crate) use listener::{Address, Drain, Listener, Listeners};
