//! `iamgate init`.

mod assets;
mod draft;
mod hierarchy;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::validate::counted;
use super::{Exit, Failure, Outcome};
use crate::analysis::lint;
use crate::engine::Snapshot;
use crate::identity::DEVELOPMENT_ISSUER;
use crate::identity::signing::SigningKey;
use crate::policy::{CONFIG_FILE, decode, printable};
use crate::request::permission;
use draft::Draft;

pub(super) const KEY_FILE: &str = "dev-key.pem";
pub(super) const KEY_SET_FILE: &str = "dev-keys.json";
const MAX_EXPORT_BYTES: u64 = 1 << 30;
const SAMPLE_EMAIL: &str = "ana@example.com";

const EXAMPLES: &str = "\
Examples:
  iamgate init policy
  gcloud iap web get-iam-policy --project=PROJECT > export.yaml
  iamgate init policy --from export.yaml
  gcloud asset list --organization=100 --content-type=iam-policy | iamgate init policy --from -

It overwrites nothing, and writes nothing unless the whole policy loads.";

const STARTER_POLICY: &str = "\
# An allow policy in Google Cloud's format. `iamgate validate` checks it.
version: 3
bindings:
  - role: roles/iap.httpsResourceAccessor
    members: [domain:example.com]
  - role: roles/iap.tunnelResourceAccessor
    members: [group:ops@example.com]
    condition:
      title: Operators use SSH
      expression: destination.port == 22
";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// The directory to make, or to add to
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// An allow policy from gcloud, or a Cloud Asset Inventory IAM export; - is stdin
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
}

pub(super) fn run(options: Options) -> Outcome {
    let mut draft = Draft::new(&options.directory);
    let resources = match &options.from {
        None => one_resource("allow.yaml", STARTER_POLICY.into(), &mut draft),
        Some(path) => import(path, &mut draft)?,
    };
    let key = SigningKey::generate()?;
    draft.add(KEY_SET_FILE, format!("{:#}\n", json!({"keys": [key.jwk()]})));
    draft.add(CONFIG_FILE, config(&resources));
    let snapshot = draft.load()?;
    draft.write(KEY_FILE, &key.to_pem()?)?;
    write!(io::stdout(), "{}", next_steps(&options.directory, &snapshot))?;
    Ok(Exit::Yes)
}

/// Adds the export's policies to the draft, and gives the items of `resources:`.
fn import(path: &Path, draft: &mut Draft) -> Result<String, Failure> {
    let name = if path == "-" { Path::new("stdin") } else { path };
    let bytes = read_export(path).map_err(|error| format!("cannot read {}: {error}", name.display()))?;
    let text = decode(&bytes).map_err(|error| format!("{}: {error}", name.display()))?;
    if let Some(assets) = assets::read(name, &text)? {
        return Ok(hierarchy::resources(assets, draft)?);
    }
    // Loaded alone first, so that an error is shown in the file that the user has.
    if !crate::load::load(name, &mut draft::OneFile(name, &bytes))?.policy.is_bare {
        return Err(format!("{} is already an iamgate policy; give it to --policy", name.display()).into());
    }
    let is_json = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
    Ok(one_resource(if is_json { "allow.json" } else { "allow.yaml" }, bytes, draft))
}

/// Reads an export from a file or stdin. Unlike a policy, it may come through a pipe.
fn read_export(path: &Path) -> io::Result<Vec<u8>> {
    let input: Box<dyn Read> = if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    if input.take(MAX_EXPORT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_EXPORT_BYTES {
        return Err(io::Error::other("it is larger than 1 GiB"));
    }
    Ok(bytes)
}

fn one_resource(file: &str, policy: Vec<u8>, draft: &mut Draft) -> String {
    draft.add(file, policy);
    format!(
        "  # The parent for your apps. Every resource below it inherits what is granted here, so it grants nothing.
  - name: projects/default
  # Every host and destination that no other resource lists. For an app with a policy of its own, add
  # projects/default/APP with its `hosts`.
  - name: projects/default/unlisted
    hosts: [\"*\"]
    destinations: [\"*\"]
    allowPolicy: {file}
"
    )
}

fn config(resources: &str) -> String {
    format!(
        "version: 1

identity:
  issuers:
    # Whoever has {KEY_FILE} can be anyone, so `serve` keeps this issuer to loopback.
    # Replace it with your identity provider before you deploy.
    - issuer: {DEVELOPMENT_ISSUER}
      audiences: [iamgate-dev]
      jwksFile: {KEY_SET_FILE}

resources:
{resources}"
    )
}

fn next_steps(directory: &Path, snapshot: &Snapshot) -> String {
    let policy = format!("--policy {}", shell_word(&Path::new(".").join(directory).display().to_string()));
    let mut text = format!(
        "Made a policy with {} in {}. {KEY_FILE} signs development tokens, and git ignores it.\n",
        counted(snapshot.resources.len(), "resource"),
        printable(&directory.display().to_string())
    );
    if snapshot.selectors.any_host.is_none() {
        text += &format!(
            "An export has no host names: in {CONFIG_FILE}, give each app its `hosts` or `destinations`.\n\
             Nor does it hold groups, tags, roles, access levels, deny policies or boundaries: add those too.\n"
        );
    }
    text += "\nNext:\n";
    let warnings = lint::warnings(snapshot, super::now()).len();
    if warnings > 0 {
        text += &format!("  iamgate validate {policy}   # {} about the export\n", counted(warnings, "warning"));
    }
    text + &format!(
        "  iamgate serve {policy}\n  iamgate token {policy} --email {}\n",
        shell_word(sample_email(snapshot))
    )
}

/// Someone whom the policy lets in, if it names a person.
fn sample_email(snapshot: &Snapshot) -> &str {
    let bindings = snapshot.resources.iter().flat_map(|resource| &resource.bindings);
    let mut members = bindings
        .filter(|binding| snapshot.roles[binding.role].permissions.contains(permission::WEB))
        .flat_map(|binding| binding.members.iter());
    members.find_map(|id| snapshot.members.get(id).key.strip_prefix("user:")).unwrap_or(SAMPLE_EMAIL)
}

/// A word that is safe to paste into a shell.
fn shell_word(text: &str) -> String {
    let text = text.strip_prefix("./").filter(|rest| !rest.starts_with('-')).unwrap_or(text);
    if text.chars().all(|character| character.is_ascii_alphanumeric() || "/._-@+".contains(character)) {
        text.to_owned()
    } else {
        format!("'{}'", printable(text).replace('\'', r"'\''"))
    }
}
