//! `iamgate schema`.

use std::io::{self, Write};

use serde_json::json;

use super::{Exit, Outcome};
use crate::policy::{CONFIG_FILE, Config, Read};

const EXAMPLES: &str = "\
Example:
  iamgate schema > policy/iamgate.schema.json

Then start iamgate.yaml with this line, which editors with the YAML language server read:
  # yaml-language-server: $schema=iamgate.schema.json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {}

pub(super) fn run(_: Options) -> Outcome {
    let mut schema = json!({"$schema": "http://json-schema.org/draft-07/schema#", "title": CONFIG_FILE});
    for (key, value) in Config::schema().as_object().into_iter().flatten() {
        schema[key] = value.clone();
    }
    schema["properties"]["version"]["const"] = 1.into();
    writeln!(io::stdout(), "{schema:#}")?;
    Ok(Exit::Yes)
}
