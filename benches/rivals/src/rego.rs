//! regorus's interpreter, with the grants as data: one rule walks those of the caller's groups.

use std::collections::BTreeMap;

use regorus::Value;
use serde_json::json;
use stopwatch::{Engine, Result};

use crate::{Grant, Visit, reason};

const POLICY: &str = "
package gate

default allow := false

allow if {
    some group in input.groups
    some grant in data.grants[group]
    input.host == grant.host
    startswith(input.path, grant.prefix)
}
";

pub(crate) struct Regorus(regorus::Engine);

impl Regorus {
    pub(crate) fn new(grants: &[Grant]) -> Result<Self> {
        let mut by_group = BTreeMap::<_, Vec<_>>::new();
        for [group, host, prefix] in grants {
            by_group.entry(group).or_default().push(json!({"host": host, "prefix": prefix}));
        }
        let mut engine = regorus::Engine::new();
        engine.add_policy("gate.rego".to_owned(), POLICY.to_owned())?;
        engine.add_data_json(&json!({"grants": by_group}).to_string())?;
        Ok(Self(engine))
    }
}

impl Engine for Regorus {
    type Request = Value;

    fn prepare(&self, json: &str) -> Result<Value> {
        let Visit { groups, host, path, .. } = Visit::from_json(json)?;
        Ok(Value::from_json_str(&json!({"groups": groups, "host": host, "path": path}).to_string())?)
    }

    fn reason(&mut self, input: &Value) -> Result<&'static str> {
        self.0.set_input(input.clone());
        Ok(reason(*self.0.eval_rule("data.gate.allow".to_owned())?.as_bool()?))
    }
}
