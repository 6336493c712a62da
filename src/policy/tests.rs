//! The limits on a file, which are lower in tests, and places in it.

use std::path::Path;

use super::{Diagnostics, Node, Sources, Span};

/// The tree, or the first error with its place.
fn parse(text: &str) -> Result<Node, String> {
    let (mut sources, mut diagnostics) = (Sources::default(), Diagnostics::default());
    let file = sources.add(Path::new("a.yaml"), text.to_owned());
    Node::parse(sources.get(file).unwrap(), file, &mut diagnostics).ok_or_else(|| {
        let report = diagnostics.into_report(sources);
        format!("{}: {}", report.sources.locate(report.diagnostics[0].span), report.diagnostics[0].message)
    })
}

#[test]
fn brackets_that_could_be_a_key_are_bounded() {
    for (open, item, count, close) in [
        ("- [", "a,", 51_000, "]"),
        ("- {", "a: b,", 21_000, "}"),
        ("- [", "a: b,", 15_000, "]"),
        ("- [", "[],", 34_000, "]"),
        ("- [", "&a ", 101_000, "]"),
        ("  [[", "a,\n  ", 51_000, "]]"),
    ] {
        let error = parse(&format!("x:\n{open}{}{close}\n", item.repeat(count))).unwrap_err();
        assert_eq!(error, "a.yaml:2:3: these brackets hold more than 8 million tokens", "{open}{item}");
    }
}

#[test]
fn brackets_after_a_key_or_around_the_file_are_not_held() {
    let items = "{a: b}, ".repeat(20_000);
    for text in [format!("x: [{items}]"), format!("{{x: [{items}]}}"), format!("# c\n\n---\n  {{x: [{items}]}}\n")] {
        assert_eq!(parse(&text).unwrap().to_json()["x"].as_array().unwrap().len(), 20_000);
    }
    assert!(parse(&format!("- ['{}']", "a, b: [c] ".repeat(50_000))).is_ok());
}

#[test]
fn places_in_a_file_of_brackets_are_exact() {
    for text in ["{é: b, c: d}", "# é\n {é: b, c: d}", "---\n{é: b,\n c: d}"] {
        let root = parse(text).unwrap();
        assert_eq!(&text[root.span.bytes()], &text[text.find('{').unwrap()..]);
        assert_eq!(["é", "c"].map(|key| &text[root.get(key).unwrap().span.bytes()]), ["b", "d"]);
    }
    assert!(parse("{a: b, c: ]}").unwrap_err().starts_with("a.yaml:1:11: this is not valid YAML"));
}

#[test]
fn the_values_of_a_file_are_bounded() {
    for text in [
        format!("[{}0]", "0,".repeat(200_000)),
        format!("[{}0]", r#"{"a":[]},"#.repeat(67_000)),
        format!("x: [{}]", "a,".repeat(200_000)),
        "-\n".repeat(200_000),
        format!("x: &a\ny: [{}]", "*a,".repeat(200_000)),
    ] {
        assert!(parse(&text).unwrap_err().ends_with("more than 8 million keys and values"), "{}", &text[..20]);
    }
    assert!(parse(&format!("[{}0]", "0,".repeat(199_998))).is_ok());
}

#[test]
fn a_column_counts_characters_however_long_the_line() {
    let text = format!("é\n{}\n{}", "aé€😀".repeat(1500), "b".repeat(1381));
    let mut sources = Sources::default();
    let file = sources.add(Path::new("a"), text.clone());
    let (mut line, mut column) = (1, 1);
    for (at, character) in text.char_indices().chain([(text.len(), '\n')]) {
        let location = sources.locate(Span::new(file, at..at));
        assert_eq!((location.line, location.column), (line, column));
        (line, column) = if character == '\n' { (line + 1, 1) } else { (line, column + 1) };
    }
}
