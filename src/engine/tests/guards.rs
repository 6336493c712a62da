//! Bindings on claims, headers and patterns grant the same through the index as one by one.

use serde_json::{Value, json};

use crate::engine::Snapshot;
use crate::request::RequestFields;
use crate::testing::{Rng, load_config};

const WORDS: [&str; 4] = ["a", "b", "ab", "c"];

fn statement(rng: &mut Rng) -> String {
    let template = rng.pick(&[
        "request.auth.claims.team == '#'",
        "request.auth.claims.team != '#'",
        "request.auth.claims.role in ['#', 'c']",
        "'#' in request.auth.claims.team",
        "!('#' in request.auth.claims.role)",
        "'#' in request.auth.claims.team.a",
        "request.auth.claims.team == 1.0",
        "1 in request.auth.claims.role",
        "request.auth.claims.role >= 1",
        "request.auth.claims.team.endsWith('#')",
        "request.auth.claims.team.matches('^#')",
        "has(request.auth.claims.#)",
        "api.getAttribute('team', 'a') == '#'",
        "'#' in request.headers",
        "request.headers['x-team'] == '#'",
        "request.headers['x-team'].startsWith('#')",
        "request.headers['x-team'].contains('#')",
        "request.path.contains('#/')",
        "request.path.contains('#%2F')",
        "request.path.extract('/{team}/') == '#'",
        "request.path.extract('/{team}/') in ['', '#']",
        "request.path.extract('#/{rest}') != ''",
        "request.path.extract('/{team}/').endsWith('#')",
        "request.path.matches('^/#/[0-9]+$')",
        "request.path.matches('^/#?/[^:]+$')",
        "request.path.matches('^/#|1')",
        "!request.path.matches('^/#')",
    ]);
    template.replace('#', rng.pick(&WORDS))
}

fn snapshot(conditions: &[String]) -> Snapshot {
    let binding = |text: &String| json!({"role": "roles/iap.httpsResourceAccessor", "members": ["allUsers"], "condition": {"title": "t", "expression": text}});
    let policy = json!({"version": 3, "bindings": conditions.iter().map(binding).collect::<Value>()});
    let config = json!({"version": 1, "resources": [{"name": "projects/p", "hosts": ["*"], "allowPolicy": policy}]});
    load_config(config.to_string()).unwrap_or_else(|report| panic!("{report}"))
}

#[test]
fn the_index_finds_every_binding_that_grants() {
    let mut outcomes = [0, 0];
    for seed in 0..200 {
        let rng = &mut Rng(seed);
        let conditions =
            rng.several(2..=5, |rng| rng.several(1..=2, statement).join(rng.pick(&[" && ", " && ", " || "])));
        let (indexed, each) = (snapshot(&conditions), Vec::from_iter(conditions.chunks(1).map(snapshot)));
        for _ in 0..40 {
            let mut claim = || {
                let (one, other) = (rng.pick(&WORDS), rng.pick(&WORDS));
                json!([one, [1, one, other], {one: [other]}, 1])[rng.below(4)].clone()
            };
            let claims = json!({"team": claim(), "role": claim(), "ab": 1});
            let request = json!({
                "principal": "user:ana@example.com",
                "claims": claims,
                "headers": {"x-team": rng.pick(&WORDS), rng.pick(&WORDS): ""},
                "api": rng.perhaps(&WORDS).map(|team| json!({"team": team})),
                "url": format!("https://a.example.com/{}{}{}", rng.pick(&WORDS), rng.pick(&["/", "/", "%2F"]), rng.pick(&["1", "x", "%3A"])),
            });
            let access = RequestFields::from_json(&request).unwrap().to_access(0).unwrap().unwrap();
            let expected = each.iter().any(|alone| alone.decide(&access).allowed());
            assert_eq!(indexed.decide(&access).allowed(), expected, "seed {seed}: {conditions:?} on {request}");
            outcomes[usize::from(expected)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
