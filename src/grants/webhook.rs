//! Tells a URL of each change of a grant, in a form that Slack-compatible receivers show.

use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{Request, Uri};
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};

use crate::engine::Snapshot;
use crate::gate::ConsoleUrl;
use crate::net::HttpClient;
use crate::policy::{self, Grant, GrantState, printable};
use crate::request::format_time;
use crate::store::{Reloadable, Subject};

const MAX_MESSAGES_IN_FLIGHT: usize = 256;

/// Sends each message once, on a task of its own, so that a receiver that is down holds nothing up.
pub(crate) struct Webhook {
    pub url: Arc<Reloadable<Uri>>,
    console_url: Option<ConsoleUrl>,
    client: Arc<HttpClient>,
    runtime: Handle,
    permits: Arc<Semaphore>,
    /// The shutdown signal. A message in flight holds a receiver, so that shutdown waits for it.
    drain: watch::Sender<bool>,
    lost: Counter,
}

impl Subject for Uri {}

impl Webhook {
    /// Messages are sent on the current runtime. `lost` counts those that the receiver did not take.
    pub(crate) fn new(
        url: Reloadable<Uri>,
        console_url: Option<ConsoleUrl>,
        client: Arc<HttpClient>,
        drain: watch::Sender<bool>,
        lost: Counter,
    ) -> Self {
        let permits = Arc::new(Semaphore::new(MAX_MESSAGES_IN_FLIGHT));
        Self { url: Arc::new(url), console_url, client, runtime: Handle::current(), permits, drain, lost }
    }

    /// Reads the file that holds the URL. An error does not quote it, since such a URL is a secret.
    pub(crate) fn parse_url(bytes: &[u8]) -> Result<Uri, String> {
        let text = policy::decode(bytes).map_err(|error| error.to_string())?;
        let url = text.trim().parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        url.ok_or_else(|| "the file must hold one https:// or http:// URL, and nothing else".to_owned())
    }

    /// Announces a grant that has just been stored in this state.
    pub(super) fn announce(&self, snapshot: &Snapshot, grant: &Grant) {
        let console_url = self.console_url.as_ref().filter(|_| grant.state == GrantState::Pending);
        let link = console_url.and_then(|url| url.approval_link(snapshot, grant));
        let request = Request::post(Uri::clone(&self.url.get())).header(CONTENT_TYPE, "application/json");
        let request = request.body(message(grant, link).to_string().into_bytes());
        let (permit, shutdown) = (Arc::clone(&self.permits).try_acquire_owned(), self.drain.subscribe());
        let (client, lost, id) = (Arc::clone(&self.client), self.lost.clone(), grant.id.clone());
        self.runtime.spawn(async move {
            let sent = match &permit {
                Ok(_) => client.fetch(request).await,
                Err(_) => Err(format!("{MAX_MESSAGES_IN_FLIGHT} messages wait for its answer")),
            };
            if let Err(error) = sent {
                lost.inc();
                tracing::warn!(%error, grant = id, "the grant webhook did not take a message");
            }
            drop(shutdown);
        });
    }
}

fn message(grant: &Grant, link: Option<String>) -> Value {
    let [requester, entitlement, resource] =
        [&grant.requester, &grant.entitlement, &grant.resource].map(|it| quoted(it));
    let (access, until) = (format!("{entitlement} on {resource}"), format_time(grant.end_time.0));
    let closer = grant.closed_by.as_deref().map_or("An edit of the policy".to_owned(), quoted);
    let (justification, reason) = (Some(&grant.justification), grant.reason.as_ref());
    let (event, what, words) = match (grant.state, &grant.approver) {
        (GrantState::Pending, _) => (
            "requested",
            format!("{requester} asks for {access} for {}", duration(grant.duration_seconds)),
            justification,
        ),
        (GrantState::Active, None) => ("requested", format!("{requester} took {access} until {until}"), justification),
        (GrantState::Active, Some(approver)) => {
            ("approved", format!("{} approved {access} for {requester} until {until}", quoted(approver)), reason)
        }
        (GrantState::Denied, _) => ("denied", format!("{closer} denied {access} to {requester}"), reason),
        (GrantState::Revoked, _) => ("revoked", format!("{closer} revoked {access} from {requester}"), reason),
    };
    let words = words.filter(|words| !words.is_empty()).map(|words| format!(": {}", quoted(words)));
    let invitation = link.as_ref().map(|link| format!("\nApprove or deny: {link}")).unwrap_or_default();
    json!({
        "text": format!("{what} (grant {}){}{invitation}", grant.id, words.unwrap_or_default()),
        "approvalUrl": link,
        "unfurl_links": false,
        "event": event,
        "grant": {
            "id": grant.id,
            "state": grant.state,
            "entitlement": grant.entitlement,
            "resource": grant.resource,
            "requester": grant.requester,
            "justification": grant.justification,
            "durationSeconds": grant.duration_seconds,
            "endTime": grant.end_time,
            "approver": grant.approver,
            "closedBy": grant.closed_by,
            "reason": grant.reason,
        },
    })
}

/// Text in a code span that it cannot leave. Slack reads `<!channel>` and `<URL|label>` even there, unless escaped.
fn quoted(text: &str) -> String {
    let line = Vec::from_iter(text.split_whitespace()).join(" ").replace('`', "'");
    format!("`{}`", printable(&line).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"))
}

fn duration(seconds: u32) -> String {
    let parts = [(seconds / 3600, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    parts.iter().filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit}")).collect()
}
