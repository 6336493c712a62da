//! `rivals cedar|regorus|cel GRANTS CASES…`: another engine under the stopwatch.
//!
//! GRANTS is a JSON list of `[group, host, path prefix]`, which each engine gets in its own language.

mod cedar;
mod cel_scan;
mod rego;

use serde_json::Value;
use stopwatch::Result;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Grant = [String; 3];

struct Visit {
    principal: String,
    groups: Vec<String>,
    host: String,
    path: String,
}

impl Visit {
    fn from_json(json: &str) -> Result<Self> {
        let request: Value = serde_json::from_str(json)?;
        let url = request["url"].as_str().and_then(|url| url.strip_prefix("https://")).ok_or("no https URL")?;
        let (host, path) = url.split_at(url.find('/').ok_or("no path")?);
        Ok(Self {
            principal: request["principal"].as_str().ok_or("no principal")?.to_owned(),
            groups: serde_json::from_value(request["groups"].clone())?,
            host: host.to_owned(),
            path: path.to_owned(),
        })
    }
}

fn reason(allowed: bool) -> &'static str {
    if allowed { "granted" } else { "no_binding" }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [engine, grants, cases @ ..] = arguments.as_slice() else {
        return Err("usage: rivals cedar|regorus|cel GRANTS CASES…".into());
    };
    let grants: Vec<Grant> = serde_json::from_str(&std::fs::read_to_string(grants)?)?;
    match engine.as_str() {
        "cedar" => stopwatch::serve(cedar::Cedar::new(&grants)?, cases),
        "regorus" => stopwatch::serve(rego::Regorus::new(&grants)?, cases),
        "cel" => stopwatch::serve(cel_scan::CelScan::new(&grants)?, cases),
        other => Err(format!("no engine {other:?}").into()),
    }
}
