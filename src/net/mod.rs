//! Listeners, TLS, and the one HTTP client.

mod batch;
mod client;
mod grpc;
mod http;
mod listener;
pub(crate) mod tls;

pub(crate) use batch::yield_to_batch;
pub(crate) use client::{ClientSettings, HttpClient, is_loopback};
pub(crate) use listener::{Address, Drain, Listener, Listeners};
