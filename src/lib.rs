//! Judges web requests and TCP connections by Google Cloud IAM policies with CEL conditions.
//!
//! The `iamgate` binary serves these decisions to Envoy. The library makes the same ones in process:
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("allow.yaml");
//! # std::fs::write(&path, "bindings: [{role: roles/iap.httpsResourceAccessor, members: ['domain:example.com']}]")?;
//! let snapshot = iamgate::Snapshot::load(&path)?;
//! let request = iamgate::Request::from_json(r#"{"principal": "user:ana@example.com", "url": "https://hr.example.com/"}"#)?;
//! assert!(snapshot.decide(&request).allowed());
//! println!("{}", snapshot.explain(&request));
//! # Ok(())
//! # }
//! ```

mod analysis;
mod api;
mod cli;
mod client;
mod condition;
mod console;
mod engine;
mod envoy;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod gate;
mod grants;
mod identity;
mod library;
mod load;
mod net;
mod policy;
mod request;
mod server;
mod store;
mod system;
mod telemetry;
#[cfg(any(test, fuzzing))]
mod testing;
mod text;

#[doc(hidden)]
pub use cli::run;
pub use engine::Reason;
#[cfg(fuzzing)]
pub use fuzz::TARGETS as FUZZ_TARGETS;
pub use library::{Decision, Explanation, LoadError, Request, RequestError, Snapshot};
