//! The pages' files, built into the binary. None holds anything of the policy.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::header::CONTENT_TYPE;

use super::{Console, wrong_method};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";

macro_rules! files {
    ($($name:literal: $content_type:expr,)*) => {
        &[$(($name, $content_type, include_str!(concat!("page/", $name))),)*]
    };
}

const FILES: &[(&str, &str, &str)] = files! {
    "index.html": "text/html; charset=utf-8",
    "icon.svg": "image/svg+xml",
    "base.css": STYLE,
    "explanation.css": STYLE,
    "me.css": STYLE,
    "views.css": STYLE,
    "access.js": SCRIPT,
    "activity.js": SCRIPT,
    "api.js": SCRIPT,
    "condition.js": SCRIPT,
    "dom.js": SCRIPT,
    "explanation.js": SCRIPT,
    "health.js": SCRIPT,
    "live.js": SCRIPT,
    "logic.js": SCRIPT,
    "main.js": SCRIPT,
    "me.js": SCRIPT,
    "me-items.js": SCRIPT,
    "me-links.js": SCRIPT,
    "people.js": SCRIPT,
    "rules.js": SCRIPT,
    "sections.js": SCRIPT,
    "try.js": SCRIPT,
    "week.js": SCRIPT,
    "why.js": SCRIPT,
    "widgets.js": SCRIPT,
    "words.js": SCRIPT,
};

pub(super) fn router() -> Router<Arc<Console>> {
    let mut router = Router::new();
    for &(name, content_type, text) in FILES {
        let file = get(([(CONTENT_TYPE, content_type)], text)).fallback(async || wrong_method("GET, HEAD"));
        if name == "index.html" {
            router = router.route("/", file.clone());
        }
        router = router.route(&format!("/{name}"), file);
    }
    router
}
