//! The body of a denial: a page for a browser, JSON for a program. Neither says anything of the policy.

use serde::Serialize;

const BUILT_IN_PAGE: &str = include_str!("denial.html");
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
    pub(super) fn write_json(&self, out: &mut Vec<u8>) {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Body<'a> {
            status: u16,
            error: &'a str,
            request_id: &'a str,
            principal: Option<&'a str>,
        }
        let Self { status, request_id, principal } = *self;
        // Writing plain fields to memory cannot fail.
        let _ = serde_json::to_writer(&mut *out, &Body { status, error: self.error(), request_id, principal });
        out.push(b'\n');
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

    pub(super) fn write(&self, denial: &Denial<'_>, out: &mut Vec<u8>) {
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.extend_from_slice(text.as_bytes()),
                Piece::Status => write_escaped(&denial.status.to_string(), out),
                Piece::Error => write_escaped(denial.error(), out),
                Piece::RequestId => write_escaped(denial.request_id, out),
                Piece::Principal => write_escaped(denial.principal.unwrap_or("anonymous"), out),
            }
        }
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

impl Default for DenialPage {
    fn default() -> Self {
        Self::parse(BUILT_IN_PAGE)
    }
}

fn write_escaped(text: &str, out: &mut Vec<u8>) {
    for byte in text.bytes() {
        match byte {
            b'&' => out.extend_from_slice(b"&amp;"),
            b'<' => out.extend_from_slice(b"&lt;"),
            b'>' => out.extend_from_slice(b"&gt;"),
            b'"' => out.extend_from_slice(b"&quot;"),
            b'\'' => out.extend_from_slice(b"&#39;"),
            _ => out.push(byte),
        }
    }
}
