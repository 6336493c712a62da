//! cedar-policy, given the whole policy set: one `permit` for each grant.

use cedar_policy::{Authorizer, Context, Decision, Entities, Entity, EntityUid, PolicySet, Request};
use serde_json::json;
use stopwatch::{Engine, Result};

use crate::{Grant, Visit, reason};

pub(crate) struct Cedar {
    authorizer: Authorizer,
    policies: PolicySet,
}

impl Cedar {
    pub(crate) fn new(grants: &[Grant]) -> Result<Self> {
        let permits = grants.iter().map(|[group, host, prefix]| {
            format!(
                r#"permit(principal in Group::"{group}", action == Action::"access", resource)
                   when {{ context.host == "{host}" && context.path like "{prefix}*" }};"#
            )
        });
        Ok(Self { authorizer: Authorizer::new(), policies: permits.collect::<String>().parse()? })
    }
}

impl Engine for Cedar {
    type Request = (Request, Entities);

    fn prepare(&self, json: &str) -> Result<Self::Request> {
        let visit = Visit::from_json(json)?;
        let user = uid("User", &visit.principal)?;
        let groups = visit.groups.iter().map(|group| uid("Group", group)).collect::<Result<_>>()?;
        let entities = Entities::from_entities([Entity::new_no_attrs(user.clone(), groups)], None)?;
        let context = Context::from_json_value(json!({"host": visit.host, "path": visit.path}), None)?;
        Ok((Request::new(user, uid("Action", "access")?, uid("App", "app")?, context, None)?, entities))
    }

    fn reason(&mut self, (request, entities): &Self::Request) -> Result<&'static str> {
        Ok(reason(self.authorizer.is_authorized(request, &self.policies, entities).decision() == Decision::Allow))
    }
}

fn uid(kind: &str, name: &str) -> Result<EntityUid> {
    Ok(format!("{kind}::{name:?}").parse()?)
}
