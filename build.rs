//! Compiles `proto/` without `protoc`, leaving in `OUT_DIR`:
//!
//! - `envoy.bin`, the descriptors of `proto/envoy/`, which serve gRPC reflection only;
//! - `api.bin` and `api.rs`, the descriptors and the tonic code of every other definition.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut files = definitions(Path::new("proto"))?;
    files.sort();
    let (envoy, api): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| file.starts_with("proto/envoy"));

    fs::write(out.join("envoy.bin"), protox::compile(envoy, ["proto"])?.encode_to_vec())?;
    let api = protox::compile(api, ["proto"])?;
    fs::write(out.join("api.bin"), api.encode_to_vec())?;
    let mut config = tonic_prost_build::Config::new();
    // The API's JSON finds a message's descriptor by its name.
    config.enable_type_names();
    tonic_prost_build::configure().include_file("api.rs").compile_fds_with_config(api, config)?;
    Ok(())
}

fn definitions(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            found.extend(definitions(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            found.push(path);
        }
    }
    Ok(found)
}
