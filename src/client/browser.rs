//! Opens the person's browser, and receives the provider's answer on loopback (RFC 8252).

use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use http::{StatusCode, Uri};
use tokio::sync::{mpsc, oneshot};

use crate::net::{Address, Listeners};

const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(300);

type Parameters = HashMap<String, String>;

/// A listener that takes the one answer with the right `state`, until it is dropped.
pub(super) struct Receiver {
    pub redirect_url: String,
    answers: mpsc::Receiver<Parameters>,
    listeners: Listeners,
}

impl Receiver {
    pub(super) fn start(state: String) -> Result<Self, String> {
        let (sender, answers) = mpsc::channel(1);
        let callback = async move |uri: Uri| {
            let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
            let parameters: Parameters = query.into_owned().collect();
            if parameters.get("state") != Some(&state) {
                return (StatusCode::BAD_REQUEST, "This is not the sign-in that iamgate is waiting for.\n");
            }
            let _ = sender.try_send(parameters);
            (StatusCode::OK, "You can close this tab and return to the terminal.\n")
        };
        let listeners = Listeners::new(None);
        let listener = listeners.bind("login", &Address::Tcp(([127, 0, 0, 1], 0).into()))?;
        listener.serve_http(Router::new().route("/callback", get(callback)));
        let address = listeners.bound().remove("login").unwrap_or_default();
        Ok(Self { redirect_url: format!("http://{address}/callback"), answers, listeners })
    }

    pub(super) async fn answer(mut self) -> Result<Parameters, String> {
        let answer = tokio::time::timeout(SIGN_IN_TIMEOUT, self.answers.recv()).await.ok().flatten();
        // Lets the browser have its page.
        self.listeners.drain.send_replace(true);
        let _ = tokio::time::timeout(Duration::from_millis(500), self.listeners.drain.closed()).await;
        answer.ok_or("nobody signed in within 5 minutes".to_owned())
    }
}

/// Opens `$BROWSER`, or else the desktop's. It returns only if that fails.
pub(super) async fn open_until_failure(url: &str) {
    let default = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let chosen = std::env::var("BROWSER").ok().filter(|command| !command.trim().is_empty());
    let mut words = chosen.as_deref().unwrap_or(default).split_whitespace();
    let mut command = Command::new(words.next().unwrap_or(default));
    // Our own standard streams may be a tunnel's.
    command.args(words).arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let (sender, exit) = oneshot::channel();
    std::thread::spawn(move || sender.send(command.status().is_ok_and(|status| status.success())));
    if exit.await == Ok(true) {
        std::future::pending().await
    }
}
