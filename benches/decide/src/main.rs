//! `decide POLICY CASES…`: iamgate's engine under the stopwatch.

use iamgate::{Request, Snapshot};
use stopwatch::{Engine, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Iamgate(Snapshot);

impl Engine for Iamgate {
    type Request = Request;

    fn prepare(&self, json: &str) -> Result<Request> {
        Ok(Request::from_json(json)?)
    }

    fn reason(&mut self, request: &Request) -> Result<&'static str> {
        Ok(self.0.decide(request).reason().as_str())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (policy, cases) = arguments.split_first().ok_or("usage: decide POLICY CASES…")?;
    stopwatch::serve(Iamgate(Snapshot::load(policy)?), cases)
}
