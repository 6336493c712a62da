#[derive(clap::Args)]
pub(super) struct Options {}

pub(super) fn run(_: Options) -> super::Outcome {
    Err("this command is not built yet".into())
}
