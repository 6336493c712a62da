//! What an authorizer without an index does: runs the conditions of the caller's bindings until one holds.

use std::collections::HashMap;

use cel::{Context, Program, Value};
use stopwatch::{Engine, Result};

use crate::{Grant, Visit, reason};

pub(crate) struct CelScan {
    by_group: HashMap<String, Vec<Program>>,
}

impl CelScan {
    pub(crate) fn new(grants: &[Grant]) -> Result<Self> {
        let mut by_group = HashMap::<_, Vec<_>>::new();
        for [group, host, prefix] in grants {
            let condition = format!("request.host == '{host}' && request.path.startsWith('{prefix}')");
            by_group.entry(group.clone()).or_default().push(Program::compile(&condition)?);
        }
        Ok(Self { by_group })
    }
}

impl Engine for CelScan {
    type Request = (Vec<String>, Context<'static, 'static>);

    fn prepare(&self, json: &str) -> Result<Self::Request> {
        let Visit { groups, host, path, .. } = Visit::from_json(json)?;
        let mut context = Context::default();
        context.add_variable_from_value("request", HashMap::from([("host", host), ("path", path)]));
        Ok((groups, context))
    }

    fn reason(&mut self, (groups, context): &Self::Request) -> Result<&'static str> {
        for condition in groups.iter().filter_map(|group| self.by_group.get(group)).flatten() {
            if condition.execute(context)? == Value::Bool(true) {
                return Ok(reason(true));
            }
        }
        Ok(reason(false))
    }
}
