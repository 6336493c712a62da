//! `iamgate serve`: its settings, its start and stop, and the wiring of the modules below.

mod admin;
mod lifecycle;
mod settings;
mod state;
mod status;

pub(crate) use lifecycle::run;
pub(crate) use settings::Settings;
