//! What the fuzzer feeds, and what must hold of any input. `scripts/fuzz` runs these.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is how a fuzz target reports a finding")]

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use crate::condition::{self, Condition, Facts, Levels, ResourceFacts, Scope};
use crate::envoy;
use crate::gate::LivePolicy;
use crate::identity::SealingKeys;
use crate::identity::signing::SigningKey;
use crate::policy::CONFIG_FILE;
use crate::request::{Access, Millis, PathReadings, RequestFields, host};
use crate::testing::MemoryFiles;

const NOW: Millis = 1_900_000_000_000;
const ISSUER: &str = "https://login.example.com";

type Target = fn(&[u8]);

#[cfg_attr(not(fuzzing), expect(unreachable_pub, reason = "exported only to the fuzzer"))]
pub const TARGETS: [(&str, Target); 5] =
    [("check", check), ("path", path_and_host), ("token", token), ("condition", condition), ("policy", policy)];

struct Gate {
    key: SigningKey,
    policy: LivePolicy,
}

static GATE: LazyLock<Gate> = LazyLock::new(|| {
    let key = SigningKey::generate().unwrap();
    let open = |role: &str, expression: &str| json!({"role": role, "members": ["allUsers"], "condition": {"title": "t", "expression": expression}});
    let config = json!({
        "version": 1,
        "identity": {
            "issuers": [{"issuer": ISSUER, "audiences": ["app"], "jwksFile": "keys.json", "emailDomains": ["example.com"]}],
            "cookie": "id", "trustDomains": ["mesh"], "trustedProxies": ["10.0.0.0/8"], "loginUrl": ISSUER,
        },
        "resources": [{"name": "app", "hosts": ["*"], "destinations": ["*"], "allowPolicy": {"bindings": [
            open("roles/iap.httpsResourceAccessor", "request.path.startsWith('/a/') && !('x' in request.headers)"),
            open("roles/iap.tunnelResourceAccessor", "destination.port == 22"),
        ]}}],
    });
    let files = [(CONFIG_FILE, config), ("keys.json", json!({"keys": [key.jwk()]}))];
    let mut files = MemoryFiles(files.map(|(name, document)| (name.into(), document.to_string().into())).into());
    let snapshot = crate::load::load(CONFIG_FILE.as_ref(), &mut files).unwrap();
    Gate { key, policy: LivePolicy::new(snapshot, &Arc::default(), &[]) }
});

static ACCESSES: LazyLock<[Access<'static>; 3]> = LazyLock::new(|| {
    let web = json!({
        "principal": "user:ana@example.com", "claims": {"level": 3, "teams": ["a"], "azp": "app"}, "url": "https://a.example.com/a/b",
        "headers": {"a": "b"}, "sourceIp": "10.0.0.1", "regionCode": "DE", "api": {"a": ["b"]}, "resource": "projects/a",
    });
    [web, json!({"destination": "10.0.0.1:22"}), json!({})]
        .map(|request| RequestFields::from_json(&request).unwrap().to_access(NOW).unwrap().unwrap())
});

/// Only what the policy opens is allowed; and the logged request replays alike.
fn check(message: &[u8]) {
    let Ok(check) = envoy::decode_check(message.to_vec().into()) else { return };
    let (snapshot, request, mut token) = (&GATE.policy.snapshot, envoy::read_request(&check), None);
    let verdict = GATE.policy.authorize(&request, &SealingKeys::new(Vec::new()), NOW, &mut token);
    let Ok(access) = &verdict.access else { return assert!(!verdict.is_allowed()) };
    let opens_web = access.web.as_ref().is_some_and(|web| web.path.raw().starts_with("/a/"));
    assert!(
        !verdict.is_allowed()
            || opens_web
            || access.destination.as_ref().is_some_and(|destination| destination.port == 22)
    );
    let logged = serde_json::to_string(&snapshot.loggable(access)).unwrap();
    let replayed = RequestFields::parse(&logged).unwrap().to_access(NOW).unwrap().unwrap();
    assert_eq!(snapshot.decide(&replayed).reason, verdict.decision.reason, "{logged}");
}

/// A host has one spelling, and a path that both readings keep under `/a/` stays there for any back end.
fn path_and_host(text: &[u8]) {
    let Ok(text) = std::str::from_utf8(text) else { return };
    if let Ok(normal) = host::normalise(text) {
        assert_eq!(host::normalise(&normal).unwrap(), normal);
    }
    if let Ok(destination) = host::destination(text) {
        assert_eq!(host::destination(&destination.to_string()).unwrap(), destination);
    }
    let Ok(path) = PathReadings::of("GET", text) else { return };
    let normal = path.second().unwrap_or(path.as_sent());
    assert_eq!(PathReadings::of("GET", normal).unwrap().second(), None, "{normal}");
    if path.as_sent().starts_with("/a/") && normal.starts_with("/a/") {
        let steps: [fn(&str) -> String; 4] =
            [decode_once, drop_parameters, resolve_dots, |path| path.replace('\\', "/").replace("//", "/")];
        for order in 0..4usize.pow(4) {
            let mut picked: Vec<_> = (0..4).map(|place| order >> (2 * place) & 3).collect();
            picked.dedup();
            if picked.iter().filter(|step| **step == 0).count() <= 1 {
                let served = picked.iter().fold(path.raw().to_owned(), |path, step| steps[*step](&path));
                assert!(resolve_dots(&served).starts_with("/a/"), "{text} is served as {served}");
            }
        }
    }
}

fn decode_once(path: &str) -> String {
    let mut parts = path.split('%');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |decoded, part| {
        match part.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest))) {
            Some((byte, rest)) => format!("{decoded}{}{rest}", char::from(byte)),
            None => format!("{decoded}%{part}"),
        }
    })
}

fn drop_parameters(path: &str) -> String {
    path.split('/').map(|segment| segment.split(';').next().unwrap_or_default()).collect::<Vec<_>>().join("/")
}

fn resolve_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            ".." => drop(kept.pop()),
            "." => {}
            _ => kept.push(segment),
        }
    }
    format!("/{}/", kept.join("/"))
}

/// Nothing unsigned passes. Signed as claims, the input passes only with all that a token needs.
fn token(input: &[u8]) {
    let Gate { key, policy: LivePolicy { authenticator, .. } } = &*GATE;
    let Ok(text) = std::str::from_utf8(input) else { return };
    assert!(!matches!(authenticator.verify(text, NOW), Some(Ok(_))));
    let Ok(claims) = serde_json::from_str::<Value>(text) else { return };
    if let Some(Ok(verified)) = authenticator.verify(&key.sign(&claims).unwrap(), NOW) {
        assert!(claims["iss"] == ISSUER && claims["email_verified"] == true);
        assert!(claims["aud"] == "app" || claims["aud"].as_array().unwrap().contains(&"app".into()));
        assert!(claims["exp"].as_f64().unwrap() > (NOW / 1000 - 31) as f64);
        assert!(verified.caller.name().unwrap().ends_with("@example.com"));
    }
}

/// What loads can be evaluated and explained, and its typed statements agree with the interpreter.
fn condition(text: &[u8]) {
    let Ok(text) = std::str::from_utf8(text) else { return };
    for place in [Scope::DenyRule, Scope::BoundaryBinding, Scope::AccessLevel { prefix: "p/" }, Scope::RoleBinding] {
        let lowered = match Condition::compile(text, place) {
            Ok(lowered) => lowered,
            Err(mistakes) => {
                assert!(mistakes.iter().all(|mistake| text.get(mistake.span.clone()).is_some()), "{mistakes:?}");
                continue;
            }
        };
        let levels = Levels::default();
        for access in &*ACCESSES {
            let facts = Facts::new(access, ResourceFacts { name: Some("projects/a"), ..Default::default() }, &levels);
            for (statement, bytes) in lowered.statements() {
                assert!(text.get(bytes).is_some());
                assert_eq!(statement.failure(&facts).is_some(), statement.evaluate(&facts).as_bool().is_none());
            }
            match condition::interpret_whole(text, place, &facts) {
                // Each statement has a budget of its own.
                Err(cause) if cause.contains("too much work") => {}
                // The interpreter alone knows one spelling of a path.
                _ if text.contains('%') => {}
                whole => assert_eq!(lowered.evaluate(&facts).as_bool(), whole.ok()),
            }
        }
    }
}

/// Any files give a snapshot or errors that can be shown. A form feed ends `iamgate.yaml` and begins the file `f`.
fn policy(input: &[u8]) {
    let contents = input.splitn(2, |byte| *byte == 0x0c).map(<[u8]>::to_vec);
    let mut files = MemoryFiles([CONFIG_FILE.into(), "f".into()].into_iter().zip(contents).collect());
    for root in [CONFIG_FILE, "f"] {
        match crate::load::load(root.as_ref(), &mut files) {
            Ok(snapshot) => {
                for access in &*ACCESSES {
                    assert!(!snapshot.explain(access).to_string().is_empty());
                }
                for warning in crate::analysis::lint::warnings(&snapshot, NOW) {
                    assert!(!warning.render(snapshot.sources(), false).is_empty());
                }
            }
            Err(report) => assert!(report.to_string().contains("error")),
        }
    }
}

#[test]
fn every_seed_and_finding_passes() {
    for (name, run) in TARGETS {
        let seeds = std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            seeds.map(|seed| run(&std::fs::read(seed.unwrap().path()).unwrap())).count() > 0,
            "{name} has no seeds"
        );
    }
}
