//! Mutates a request with the literals of an interpreted statement, in search of an example. The statement is opaque to
//! the solver, so a failed search proves nothing.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use crate::condition::{Attribute, Input, Keys, Program};
use crate::request::{RequestFields, format_time};

const MAX_TRIES: usize = 3000;
const MAX_WORDS: usize = 24;

type Mutation = Box<dyn Fn(&mut RequestFields)>;

/// Tries each mutation of `request`, then each pair, until `confirm` accepts one.
pub(crate) fn mutate<T>(
    request: &RequestFields,
    statements: &[(&Program, &str)],
    confirm: impl Fn(&RequestFields) -> Option<T>,
) -> Option<T> {
    let mut mutations = Vec::new();
    for (program, text) in statements {
        if mutations.len() >= MAX_TRIES {
            break;
        }
        let words = words(text);
        for input in program.inputs() {
            add_mutations(input, &words, &mut mutations);
        }
    }
    let all = 0..mutations.len();
    let singles = all.clone().map(|only| vec![only]);
    let pairs = all.flat_map(|second| (0..second).map(move |first| vec![first, second]));
    let mutated = singles.chain(pairs).take(MAX_TRIES).map(|chosen| {
        let mut request = request.clone();
        chosen.into_iter().for_each(|index| mutations[index](&mut request));
        request
    });
    mutated.into_iter().find_map(|request| confirm(&request))
}

fn add_mutations(input: &Input, words: &[String], mutations: &mut Vec<Mutation>) {
    let mut each_word = |apply: fn(&mut RequestFields, &str)| {
        mutations.extend(
            words
                .iter()
                .cloned()
                .map(|word| Box::new(move |request: &mut RequestFields| apply(request, &word)) as Mutation),
        );
    };
    let each_entry = |keys: Vec<&String>, apply: fn(&mut RequestFields, &str, &Value)| {
        let values: Vec<Value> = words
            .iter()
            .flat_map(|word| [Some(json!(word)), Some(json!([word])), word.parse().ok()])
            .flatten()
            .collect();
        let entries = keys.into_iter().flat_map(|key| values.iter().map(move |value| (key.clone(), value.clone())));
        entries
            .map(|(key, value)| Box::new(move |request: &mut RequestFields| apply(request, &key, &value)) as Mutation)
            .collect::<Vec<_>>()
    };
    let (attribute, keys): (_, Vec<&String>) = match input {
        Input::Attribute(attribute, Keys::Only(keys)) => (*attribute, keys.iter().collect()),
        Input::Attribute(attribute, Keys::All) => (*attribute, words.iter().collect()),
        Input::Level(name) => {
            let name = name.clone();
            return mutations
                .push(Box::new(move |request| request.access_levels.get_or_insert_default().push(name.clone())));
        }
        Input::Api => {
            return mutations.extend(each_entry(words.iter().collect(), |request, key, value| {
                request.api.get_or_insert_default().insert(key.to_owned(), value.clone());
            }));
        }
        Input::Test(_) => return,
    };
    match attribute {
        Attribute::Path => {
            each_word(|request, word| {
                retarget(request, |host, path| {
                    format!("{host}{}/{}", path.trim_end_matches('/'), word.trim_start_matches('/'))
                })
            });
            each_word(|request, word| retarget(request, |host, path| format!("{host}{path}x{word}")));
            each_word(|request, word| retarget(request, |host, _| format!("{host}/{}", word.trim_start_matches('/'))));
        }
        Attribute::Host => {
            each_word(|request, word| retarget(request, |_, path| format!("{word}{path}")));
            each_word(|request, word| retarget(request, |host, path| format!("x{word}x.{host}{path}")));
        }
        Attribute::Method => each_word(|request, word| request.method = Some(word.to_owned())),
        Attribute::AccessLevels => {
            each_word(|request, word| request.access_levels.get_or_insert_default().push(word.to_owned()))
        }
        Attribute::OriginIp => each_word(|request, word| request.source_ip = Some(address_like(word))),
        Attribute::RegionCode => each_word(|request, word| request.region_code = Some(word.to_owned())),
        Attribute::ResourceType => each_word(|request, word| request.resource_type = Some(word.to_owned())),
        Attribute::ResourceService => each_word(|request, word| request.resource_service = Some(word.to_owned())),
        Attribute::ForwardingRuleScheme => {
            each_word(|request, word| request.forwarding_rule_scheme = Some(word.to_owned()))
        }
        Attribute::ResourceName => each_word(|request, word| request.resource.get_or_insert_default().push_str(word)),
        Attribute::DestinationPort => {
            each_word(|request, word| redirect(request, |address, _| format!("{address}:{word}")))
        }
        Attribute::DestinationHost => each_word(|request, word| redirect(request, |_, port| format!("{word}:{port}"))),
        Attribute::DestinationIp => {
            each_word(|request, word| redirect(request, |_, port| format!("{}:{port}", address_like(word))))
        }
        Attribute::ClientId => each_word(|request, word| {
            request.claims.get_or_insert_default().insert("azp".to_owned(), word.into());
        }),
        Attribute::Claims => mutations.extend(each_entry(keys, |request, key, value| {
            request.claims.get_or_insert_default().insert(key.to_owned(), value.clone());
        })),
        Attribute::Device => mutations.extend(each_entry(keys, |request, key, value| {
            request.device.get_or_insert_default().insert(key.to_owned(), value.clone());
        })),
        Attribute::Headers => mutations.extend(each_entry(keys, |request, key, value| {
            request
                .headers
                .get_or_insert_default()
                .insert(key.to_owned(), value.as_str().unwrap_or_default().to_owned());
        })),
        // Each step is a day, an hour and a minute, so that all three go round.
        Attribute::Time => mutations.extend((1..60).map(|steps| {
            Box::new(move |request: &mut RequestFields| postpone(request, steps * 90_060_000)) as Mutation
        })),
        Attribute::AuthPrincipal | Attribute::PrincipalType | Attribute::PrincipalSubject => {}
    }
}

fn retarget(request: &mut RequestFields, change: impl Fn(&str, &str) -> String) {
    let target = request.url.as_deref().and_then(|url| url.strip_prefix("https://")).unwrap_or("example.com/");
    let (host, path) = target.split_at(target.find('/').unwrap_or(target.len()));
    request.url = Some(format!("https://{}", change(host, path)));
}

fn redirect(request: &mut RequestFields, change: impl Fn(&str, &str) -> String) {
    let known = request.destination.as_deref().and_then(|destination| destination.rsplit_once(':'));
    let (address, port) = known.unwrap_or(("192.0.2.1", "22"));
    request.destination = Some(change(address, port));
}

fn postpone(request: &mut RequestFields, delay: i64) {
    let time = request.time.as_deref().and_then(crate::request::parse_time);
    request.time = time.map(|time| format_time(time.timestamp_millis() + delay));
}

/// Completes `10.1` or `10.1.0.0/16` to an IPv4 address.
fn address_like(word: &str) -> String {
    let octets = word.split('/').next().unwrap_or_default().split('.').filter(|octet| !octet.is_empty());
    octets.chain(["1"; 4]).take(4).collect::<Vec<_>>().join(".")
}

/// A statement's strings, what they match as patterns, and its numbers with their neighbours.
fn words(statement: &str) -> Vec<String> {
    static TOKEN: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)"|\b(\d+)\b"#).ok());
    let mut words: Vec<String> = Vec::new();
    for token in TOKEN.iter().flat_map(|token| token.captures_iter(statement)) {
        let (_, [text]) = token.extract();
        let text = text.replace(r"\\", r"\");
        let neighbours = text
            .parse::<i32>()
            .ok()
            .into_iter()
            .flat_map(|number| [-1, 1].map(|step| (i64::from(number) + step).to_string()));
        for word in [instance_of(&text), text.clone()].into_iter().chain(neighbours) {
            if !words.contains(&word) && words.len() < MAX_WORDS {
                words.push(word);
            }
        }
    }
    words.extend(["x", "true", "false"].map(String::from));
    words
}

/// A string that a simple regular expression matches.
fn instance_of(pattern: &str) -> String {
    let mut instance = String::new();
    let mut chars = pattern.chars().peekable();
    while let Some(character) = chars.next() {
        let mut until = |end: char| chars.by_ref().take_while(|next| *next != end).collect::<String>();
        match character {
            '^' | '$' | ')' | '*' | '+' | '?' => {}
            '(' => drop(chars.next_if_eq(&'?').map(|_| chars.find(|next| matches!(next, ':' | ')')))),
            '|' => drop(until(')')),
            '[' => instance
                .extend(until(']').chars().next().map(|first| if matches!(first, '^' | '\\') { '1' } else { first })),
            '{' => {
                let count = until('}').split(',').next().and_then(|least| least.parse::<u8>().ok()).unwrap_or(1);
                let repeated = instance.pop().map(|last| std::iter::repeat_n(last, count.into()));
                instance.extend(repeated.into_iter().flatten());
            }
            '\\' => instance
                .extend(chars.next().map(|escaped| if matches!(escaped, 'd' | 'w' | 'S') { '1' } else { escaped })),
            other => instance.push(other),
        }
    }
    instance
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn simple_patterns_get_an_instance() {
        for pattern in [r"^/api/v[0-9]+/", r"^/(?:docs|wiki)/[^/]+\.pdf$", r"(?i)^/orders/\d{4}/.*", "a|b"] {
            assert!(Regex::new(pattern).unwrap().is_match(&instance_of(pattern)), "{pattern}");
        }
    }
}
