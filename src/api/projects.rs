//! `GET /v1/projects/ID`, with which gcloud turns a project's id into its number.

use serde_json::{Value, json};
use tonic::Status;

use super::{Call, Operation};

#[derive(Clone)]
pub(super) struct GetProject {
    /// Its id or its number.
    pub id: String,
}

impl Operation for GetProject {
    const NAME: &str = "GetProject";
    type Reply = Value;

    fn run(self, call: &mut Call<'_>) -> Result<Value, Status> {
        let name = format!("projects/{}", self.id);
        let project = call.session.snapshot().resource(&name);
        let project = project.ok_or_else(|| Status::not_found(format!("{name:?} is not a declared resource")))?;
        let names = [&project.name].into_iter().chain(project.written.aliases.iter().map(|alias| &alias.value));
        let (numbers, ids): (Vec<_>, Vec<_>) = names
            .filter_map(|name| name.strip_prefix("projects/").filter(|id| !id.contains('/')))
            .partition(|id| id.bytes().all(|byte| byte.is_ascii_digit()));
        let number = numbers.first().ok_or_else(|| {
            Status::failed_precondition(format!(
                "{name} has no number; give it an alias such as projects/123 in iamgate.yaml"
            ))
        })?;
        Ok(json!({"projectId": ids.first().unwrap_or(number), "projectNumber": number, "lifecycleState": "ACTIVE"}))
    }
}
