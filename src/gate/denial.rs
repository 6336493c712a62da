//! The body of a denial: a page for a browser, JSON for a program. Neither says anything of the policy.

use std::sync::LazyLock;

use serde_json::json;

/// Every denial carries a copy.
const MAX_PAGE_BYTES: usize = 256 * 1024;

pub(super) struct Denial<'a> {
    pub status: u16,
    pub request_id: &'a str,
    pub principal: Option<&'a str>,
}

/// HTML with `{{status}}`, `{{error}}`, `{{requestId}}` and `{{principal}}` in it.
pub(crate) struct DenialPage(Vec<Piece>);

#[derive(Clone)]
enum Piece {
    Text(String),
    Status,
    Error,
    RequestId,
    Principal,
}

impl Denial<'_> {
    pub(super) fn to_json(&self) -> String {
        let Self { status, request_id, principal } = *self;
        json!({"status": status, "error": self.error(), "requestId": request_id, "principal": principal}).to_string()
            + "\n"
    }

    fn error(&self) -> &'static str {
        match self.status {
            400 => "Malformed request",
            302 | 401 | 407 => "Sign-in required",
            _ => "Access denied",
        }
    }
}

impl DenialPage {
    pub(crate) fn new(html: &str) -> Result<Self, String> {
        if html.len() > MAX_PAGE_BYTES {
            return Err("the page is larger than 256 KiB".to_owned());
        }
        Ok(Self::parse(html))
    }

    pub(super) fn built_in() -> &'static Self {
        static PAGE: LazyLock<DenialPage> = LazyLock::new(|| DenialPage::parse(include_str!("denial.html")));
        &PAGE
    }

    pub(super) fn render(&self, denial: &Denial<'_>) -> String {
        let mut html = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => html.push_str(text),
                Piece::Status => html.push_str(&denial.status.to_string()),
                Piece::Error => push_escaped(&mut html, denial.error()),
                Piece::RequestId => push_escaped(&mut html, denial.request_id),
                Piece::Principal => push_escaped(&mut html, denial.principal.unwrap_or("anonymous")),
            }
        }
        html
    }

    /// Other text in braces stays as it is: it may belong to a script or a style.
    fn parse(html: &str) -> Self {
        let mut pieces = Vec::new();
        for part in html.split_inclusive("}}") {
            let (before, name) = part.strip_suffix("}}").and_then(|part| part.rsplit_once("{{")).unwrap_or_default();
            let field = match name.trim() {
                "status" => Piece::Status,
                "error" => Piece::Error,
                "requestId" => Piece::RequestId,
                "principal" => Piece::Principal,
                _ => {
                    pieces.push(Piece::Text(part.to_owned()));
                    continue;
                }
            };
            pieces.extend([Piece::Text(before.to_owned()), field]);
        }
        Self(pieces)
    }
}

fn push_escaped(html: &mut String, text: &str) {
    for character in text.chars() {
        match character {
            '&' => html.push_str("&amp;"),
            '<' => html.push_str("&lt;"),
            '>' => html.push_str("&gt;"),
            '"' => html.push_str("&quot;"),
            '\'' => html.push_str("&#39;"),
            _ => html.push(character),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_shows_its_values_as_text_and_fills_them_in_once() {
        let page = DenialPage::new("{{ status }} {{principal}} {{other}} a{b{c}} {{requestId}}").unwrap();
        let html = page.render(&Denial { status: 403, request_id: "7", principal: Some("<b a='{{status}}'>&\"") });
        assert_eq!(html, "403 &lt;b a=&#39;{{status}}&#39;&gt;&amp;&quot; {{other}} a{b{c}} 7");
    }
}
