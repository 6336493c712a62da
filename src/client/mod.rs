//! What runs on a person's machine, and talks to a server.

pub(crate) mod api;
