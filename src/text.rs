//! Helpers for text that a user chose.

/// Cuts `text` to at most `max_bytes` at a character boundary, and marks a cut with `…`.
pub(crate) fn clip(text: &str, max_bytes: usize) -> String {
    let kept = &text[..text.floor_char_boundary(max_bytes)];
    if kept.len() < text.len() { format!("{kept}…") } else { text.to_owned() }
}
