//! The page's files, built into the binary. None holds anything of the policy.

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
    "views.css": STYLE,
    "api.js": SCRIPT,
    "condition.js": SCRIPT,
    "dom.js": SCRIPT,
    "explanation.js": SCRIPT,
    "health.js": SCRIPT,
    "live.js": SCRIPT,
    "logic.js": SCRIPT,
    "main.js": SCRIPT,
    "rules.js": SCRIPT,
    "try.js": SCRIPT,
    "week.js": SCRIPT,
    "why.js": SCRIPT,
    "widgets.js": SCRIPT,
    "words.js": SCRIPT,
};

/// The content type and the text.
pub(super) fn find(path: &str) -> Option<(&'static str, &'static str)> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    FILES.iter().find(|(name, ..)| *name == wanted).map(|(_, content_type, text)| (*content_type, *text))
}
