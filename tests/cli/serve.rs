//! `iamgate serve`, asked by a real gRPC client. The tests in `tests/e2e` go further.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use serde_json::Value;
use tonic::Code;

use crate::support::{Sandbox, WEB, allow, binding};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// A server on free ports, killed when dropped.
struct Server(Child);

impl Server {
    fn start(sandbox: &Sandbox, policy: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_iamgate"));
        command.args(["serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json"]);
        Self(command.arg("--policy").arg(sandbox.path(policy)).env_clear().stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Waits for the log to show where checks are served.
    fn address(&mut self) -> String {
        let log = BufReader::new(self.0.stderr.take().unwrap());
        let (sender, addresses) = mpsc::channel();
        std::thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                eprintln!("{line}");
                let event: Value = serde_json::from_str(&line).unwrap_or_default();
                if event["flag"] == "listen" {
                    sender.send(event["address"].as_str().unwrap().to_owned()).unwrap();
                }
            }
        });
        addresses.recv_timeout(PATIENCE).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn get(path: &str) -> CheckRequest {
    let http =
        HttpRequest { method: "GET".into(), host: "app.example.com".into(), path: path.into(), ..Default::default() };
    let request = Request { http: Some(http), ..Default::default() };
    CheckRequest { attributes: Some(AttributeContext { request: Some(request), ..Default::default() }) }
}

#[tokio::test]
async fn the_server_allows_only_what_the_policy_grants() {
    let sandbox = Sandbox::new();
    sandbox.write_json("allow.json", &allow(&[binding(WEB, "allUsers", "request.path == '/open'")]));
    let mut server = Server::start(&sandbox, "allow.json");
    let mut client = AuthorizationClient::connect(format!("http://{}", server.address())).await.unwrap();
    for (path, expected) in [("/open", Code::Ok), ("/closed", Code::PermissionDenied)] {
        let response = tokio::time::timeout(PATIENCE, client.check(get(path))).await.unwrap().unwrap();
        assert_eq!(Code::from(response.into_inner().status.unwrap().code), expected, "{path}");
    }
}
