//! The body of a denial: a page for a browser, JSON for a program. Neither says anything of the policy,
//! but for the name of an entitlement that the caller is eligible for.

use std::sync::LazyLock;

use serde_json::{Value, json};

/// Every denial carries a copy.
const MAX_TEMPLATE_BYTES: usize = 256 * 1024;
const USUAL_MESSAGE: &str = "If you should have access, give these details to whoever runs this site.";

/// What a page says.
#[derive(Clone)]
pub(super) struct Page {
    pub status: u16,
    title: &'static str,
    request_id: String,
    principal: Option<String>,
    /// In place of the usual one.
    message: Option<String>,
    /// Each label with its URL.
    links: Vec<(&'static str, String)>,
    /// Where the caller can ask for the access that was refused.
    pub request_access_url: Option<String>,
}

/// HTML with placeholders such as `{{status}}`.
pub(crate) struct DenialPage(Vec<Piece>);

#[derive(PartialEq)]
enum Piece {
    Text(String),
    Status,
    Error,
    RequestId,
    Principal,
    Message,
    /// Markup that names the caller, or nothing for an anonymous one.
    SignedIn,
    /// Markup for the links, if there are any.
    Links,
    /// Markup for the link to ask for access, or nothing for a caller who is not eligible.
    RequestAccess,
}

impl Page {
    pub(super) fn new(status: u16, title: &'static str, request_id: &str) -> Self {
        Self {
            status,
            title,
            request_id: request_id.to_owned(),
            principal: None,
            message: None,
            links: Vec::new(),
            request_access_url: None,
        }
    }

    pub(super) fn denial(status: u16, request_id: &str, principal: Option<&str>) -> Self {
        let title = match status {
            400 => "Malformed request",
            302 | 401 | 407 => "Sign-in required",
            _ => "Access denied",
        };
        Self { principal: principal.map(str::to_owned), ..Self::new(status, title, request_id) }
    }

    pub(super) fn message(self, message: &str) -> Self {
        Self { message: Some(message.to_owned()), ..self }
    }

    pub(super) fn link(mut self, label: &'static str, url: String) -> Self {
        self.links.push((label, url));
        self
    }

    pub(super) fn to_json(&self) -> Value {
        let Self { status, title, request_id, principal, .. } = self;
        let mut document = json!({"status": status, "error": title, "requestId": request_id, "principal": principal});
        if let Some(url) = &self.request_access_url {
            document["requestAccessUrl"] = json!(url);
        }
        document
    }
}

impl DenialPage {
    pub(crate) fn new(html: &str) -> Result<Self, String> {
        if html.len() > MAX_TEMPLATE_BYTES {
            return Err("the page is larger than 256 KiB".to_owned());
        }
        Ok(Self::parse(html))
    }

    pub(super) fn built_in() -> &'static Self {
        static PAGE: LazyLock<DenialPage> = LazyLock::new(|| DenialPage::parse(include_str!("denial.html")));
        &PAGE
    }

    /// False if the page has a message of its own, for which this template has no place.
    pub(super) fn can_show(&self, page: &Page) -> bool {
        page.message.is_none() || (self.0.contains(&Piece::Message) && self.0.contains(&Piece::Links))
    }

    pub(super) fn render(&self, page: &Page) -> String {
        let link = |(label, url): &(&str, String)| format!("<a href=\"{}\">{label}</a>\n", escaped(url));
        let offer = |url: &String| format!("<a class=\"request-access\" href=\"{}\">Request access</a>", escaped(url));
        let render = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Status => page.status.to_string(),
            Piece::Error => escaped(page.title),
            Piece::RequestId => escaped(&page.request_id),
            Piece::Principal => escaped(page.principal.as_deref().unwrap_or("anonymous")),
            Piece::Message => escaped(page.message.as_deref().unwrap_or(USUAL_MESSAGE)),
            Piece::SignedIn => {
                page.principal.iter().map(|name| format!("<p>Signed in as <b>{}</b></p>", escaped(name))).collect()
            }
            Piece::Links => page.links.iter().map(link).collect(),
            Piece::RequestAccess => page.request_access_url.iter().map(offer).collect(),
        };
        self.0.iter().map(render).collect()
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
                "message" => Piece::Message,
                "signedIn" => Piece::SignedIn,
                "links" => Piece::Links,
                "requestAccess" => Piece::RequestAccess,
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

fn escaped(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace('\'', "&#39;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_shows_its_values_as_text_and_fills_them_in_once() {
        let template = DenialPage::new("{{ status }} {{principal}} {{other}} a{b{c}} {{requestId}} {{links}}").unwrap();
        let page = Page::denial(403, "7", Some("<b a='{{status}}'>&\"")).link("On", "/?\"><b>".to_owned());
        let expected = "403 &lt;b a=&#39;{{status}}&#39;&gt;&amp;&quot; {{other}} a{b{c}} 7 <a href=\"/?&quot;&gt;&lt;b&gt;\">On</a>\n";
        assert_eq!(template.render(&page), expected);
    }
}
