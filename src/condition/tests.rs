//! Typed statements against the interpreter, and the limits of the language.

use serde_json::{Value, json};

use super::{Condition, Facts, Levels, ResourceFacts, Scope, Tag, Tags, Test, Truth, interpret_whole};
use crate::request::RequestFields;
use crate::testing::Rng;

const LEVEL: &str = "accessPolicies/1/accessLevels/";
const TEXTS: [&str; 10] = ["", "/", "/a", "/a/", "/a/b.css", ".css", "a.example.com", ".example.com", "GET", "DE"];
const ADDRESSES: [&str; 4] = ["10.0.0.1", "10.0.1.1", "100.0.0.1", "2001:db8::1"];
const TIMES: [&str; 6] = [
    "2030-03-31T00:59:59.999Z",
    "2030-03-31T01:00:00Z",
    "2030-03-31T01:00:00.001Z",
    "2030-03-31T02:00:00Z",
    "2030-12-31T23:30:00Z",
    "2031-01-01T05:29:00+05:30",
];

fn statement(rng: &mut Rng) -> String {
    let text = rng.pick(&[
        "request.host",
        "request.path",
        "request.method",
        "request.headers['x-team']",
        "request.headers.origin",
        "request.auth.claims.team",
        "request.auth.claims['team']",
        "request.auth.oauth.client_id",
        "destination.host",
        "origin.region_code",
        "resource.name",
    ]);
    let address = rng.pick(&["origin.ip", "destination.ip"]);
    let (literal, other) = (rng.pick(&TEXTS), rng.pick(&TEXTS));
    let (equality, order) = (rng.pick(&["==", "!="]), rng.pick(&["==", "!=", "<", "<=", ">", ">="]));
    let number = rng.pick(&[-1, 0, 1, 2, 3, 22, 23, 30, 31, 59, 2030]);
    let time = rng.pick(&TIMES);
    let accessor = rng.pick(&super::time::ACCESSORS).0;
    let zone = rng.pick(&["", "'Europe/Berlin'", "'+05:30'", "'-08:00'", "'UTC'"]);
    let shift = rng.pick(&["+ duration('1h')", "- duration('1ms')", "+ duration('500us')", ""]);
    let template = rng.pick(&["/{x}/", "/a{x}", "{x}.", "{x}", ".{x}.", "E{x}"]);
    match rng.below(36) {
        20 => format!("{text}.contains('{}')", rng.pick(&["", "a", "/b", "E", "ample"])),
        21 => format!("has(request.{})", rng.pick(&["auth.claims.team", "auth.claims.team.GET", "headers.origin"])),
        23 => format!("{text}.extract('{template}') {equality} '{}'", rng.pick(&["", "a", "example", "T"])),
        24 => format!("{text}.extract('{template}').{}('a')", rng.pick(&["startsWith", "endsWith", "contains"])),
        25 => format!("{text}.matches('{}')", rng.pick(&["^/a/", "^a.e", "^D|T$", "a$", "^GET?$"])),
        26.. => json_statement(rng),
        22 => rng.pick(&["'team' in request.auth.claims", "'x-team' in request.headers"]).to_owned(),
        0 => format!("{text} {equality} '{literal}'"),
        1 => format!("'{literal}' {equality} {text}"),
        2 => format!("{text} in ['{literal}', '{other}']"),
        3 => format!("{text}.startsWith('{literal}')"),
        4 => format!("{text}.endsWith('{literal}')"),
        5 => format!("destination.port {order} {number}"),
        6 => format!("{number} {order} destination.port"),
        7 => format!("destination.port in [{number}, 22]"),
        8 => format!("request.time {shift} {order} timestamp('{time}')"),
        9 => format!("timestamp('{time}') {shift} {order} request.time"),
        10 => format!("request.time {order} date('2030-12-31') {shift}"),
        11 | 12 => format!("request.time.{accessor}({zone}) {order} {number}"),
        13 => format!("{address} {equality} '{}'", rng.pick(&ADDRESSES)),
        14 => format!("{address}.startsWith('{}')", rng.pick(&["10.", "10.0.", "10.0.1.", "10"])),
        15 => format!(
            "inIpRange({address}, {})",
            rng.pick(&["'10.0.0.0/24'", "['0.0.0.0/0']", "['2001:db8::/32', '100.0.0.1']"])
        ),
        16 => format!("has({})", rng.pick(&["request.path", "destination.ip", "origin.ip", "request.auth.claims"])),
        17 => format!("'{LEVEL}{}' in request.auth.access_levels", rng.pick(&["Office", "Given", "Other"])),
        18 => rng
            .pick(&[
                "resource.hasTagKey('1/env')",
                "resource.matchTag('1/env', 'dev')",
                "resource.hasTagKeyId('tagKeys/2')",
                "resource.matchTagId('tagKeys/1', 'tagValues/1')",
            ])
            .to_owned(),
        _ => rng
            .pick(&[
                "compute.isForwardingRuleCreationOperation()",
                "compute.matchLoadBalancingSchemes(['INTERNAL'])",
                "true",
                "1 > 2",
            ])
            .to_owned(),
    }
}

fn json_statement(rng: &mut Rng) -> String {
    const SCALARS: [&str; 9] = ["'DE'", "'GET'", "'/'", "1", "1.0", "1.5", "-2", "0", "true"];
    let (scalar, other, number) = (rng.pick(&SCALARS), rng.pick(&SCALARS), rng.pick(&SCALARS[3..8]));
    // The type checker holds `getAttribute` to the type of its default.
    let (default, statement) = match rng.below(9) {
        0 => (scalar, format!("@ {} {scalar}", rng.pick(&["==", "!="]))),
        1 => (scalar, format!("{scalar} == @")),
        2 => (scalar, format!("@ in [{scalar}, {other}]")),
        3 => (number, format!("@ {} {number}", rng.pick(&["<", "<=", ">", ">="]))),
        4 => (number, format!("{number} {} @", rng.pick(&["<", "<=", ">", ">="]))),
        5 => (rng.pick(&["[]", "{}", "['DE', 1]"]), format!("{scalar} in @")),
        6 => (rng.pick(&["[]", "['DE', 1]"]), format!("@.hasOnly([{scalar}, {other}, 'DE'])")),
        7 => (rng.pick(&["true", "false"]), "@".to_owned()),
        _ => ("'DE'", format!("@.{}('D')", rng.pick(&["startsWith", "endsWith", "contains"]))),
    };
    let attribute = format!("api.getAttribute('team', {default})");
    let subjects =
        ["request.auth.claims.team", "request.auth.claims.team.GET", "api.getAttribute('team', {})['GET']", &attribute];
    statement.replace('@', rng.pick(&subjects))
}

fn expression(rng: &mut Rng, depth: usize) -> String {
    match rng.below(if depth == 0 { 1 } else { 4 }) {
        0 => statement(rng),
        1 => format!("!({})", expression(rng, depth - 1)),
        kind => {
            let parts = rng.several(2..=3, |rng| expression(rng, depth - 1));
            format!("({})", parts.join(if kind == 2 { " && " } else { " || " }))
        }
    }
}

fn request(rng: &mut Rng) -> Value {
    let values = json!(["DE", "/a/", ["DE", 1, "/"], ["DE", 1.0], [], {"1": 1}, 1, 1.5, -0.0, -3, true, false, null, [null], ["DE", u64::MAX], u64::MAX]);
    let value = rng.pick(values.as_array().unwrap());
    let team = json!({"team": if rng.one_in(3) { json!({"GET": value}) } else { value }});
    json!({
        "principal": (!rng.one_in(5)).then_some("user:ana@example.com"),
        "claims": if rng.one_in(3) { rng.perhaps(&[json!({"azp": "GET"}), json!({"client_id": "DE"}), json!({"azp": 1})]) } else { Some(team.clone()) },
        "api": rng.perhaps(&[team.clone(), team, json!({"other": u64::MAX})]),
        "url": rng.perhaps(&["https://a.example.com/a", "https://example.com/a/b.css", "https://b.example.com/"]),
        "headers": rng.perhaps(&[json!({"X-Team": "DE"}), json!({"x-team": ""}), json!({"origin": "/a"})]),
        "destination": rng.perhaps(&["10.0.0.1:22", "10.0.1.1:23", "[2001:db8::1]:0", "a.example.com:2030"]),
        "sourceIp": rng.perhaps(&ADDRESSES),
        "regionCode": rng.perhaps(&["DE", "FR"]),
        "time": rng.pick(&TIMES),
        "accessLevels": rng.perhaps(&[[format!("{LEVEL}Given")]]),
        "forwardingRuleScheme": rng.perhaps(&["INTERNAL", "EXTERNAL"]),
    })
}

fn compile(text: &str) -> Condition {
    Condition::compile(text, Scope::RoleBinding).unwrap_or_else(|errors| panic!("{text}: {errors:?}"))
}

fn value_of(text: &str, request: &Value) -> Truth {
    let access = RequestFields::from_json(request).unwrap().to_access(0).unwrap().unwrap();
    compile(text).evaluate(&Facts::new(&access, ResourceFacts::default(), &Levels::default()))
}

#[test]
fn typed_statements_equal_the_interpreter() {
    let mut levels = Levels::default();
    let office = Condition::compile("inIpRange(origin.ip, ['10.0.0.0/8'])", Scope::AccessLevel { prefix: LEVEL });
    levels.declare(format!("{LEVEL}Office"), office.unwrap());
    let tags = Tags::default().overridden_by(vec![Tag {
        key: "1/env".into(),
        value: "dev".into(),
        key_id: Some("tagKeys/1".into()),
        value_id: Some("tagValues/1".into()),
    }]);
    let (mut outcomes, mut statements, mut typed) = (std::collections::HashSet::new(), 0, 0);
    for seed in 0..4000 {
        let rng = &mut Rng(seed);
        let text = expression(rng, seed as usize % 4);
        let lowered = compile(&text);
        for (statement, bytes) in lowered.statements() {
            assert_eq!(
                compile(&text[bytes]).statements()[0].0.test,
                statement.test,
                "the statements of {text} are misplaced"
            );
            statements += 1;
            typed += usize::from(!matches!(statement.test, Test::Interpreted(_)));
        }
        for _ in 0..8 {
            let request = request(rng);
            let access = RequestFields::from_json(&request).unwrap().to_access(0).unwrap().unwrap();
            let resource = ResourceFacts {
                name: rng.perhaps(&TEXTS),
                tags: (rng.below(2) == 1).then_some(&tags),
                ..Default::default()
            };
            let facts = Facts::new(&access, resource, &levels);
            let truth = lowered.evaluate(&facts);
            assert_eq!(
                truth,
                interpret_whole(&text, Scope::RoleBinding, &facts).ok().into(),
                "seed {seed}: {text} on {request}"
            );
            outcomes.insert(truth);
            lowered.visit(&mut |statement, _| {
                if let Test::Interpreted(program) = &statement.test
                    && let Some(necessary) = program.necessary_test()
                {
                    let pair = (statement.test.evaluate(&facts), necessary.evaluate(&facts));
                    assert!(
                        matches!(pair, (_, Truth::True) | (Truth::False, Truth::False) | (Truth::Unknown, _)),
                        "{text} on {request}"
                    );
                }
            });
        }
    }
    assert_eq!(outcomes.len(), 3);
    assert!(typed * 100 > statements * 93, "only {typed} of {statements} statements were typed");
}

#[test]
fn an_absent_attribute_is_an_error_unless_the_other_operand_decides() {
    let tunnel = json!({"destination": "10.0.0.1:22"});
    for absent in ["request.path == '/a'", "request.path.contains('a')"] {
        for (shape, expected) in [
            ("E", Truth::Unknown),
            ("!(E)", Truth::Unknown),
            ("E && true", Truth::Unknown),
            ("false || E", Truth::Unknown),
            ("E || true", Truth::True),
            ("true || E", Truth::True),
            ("E && false", Truth::False),
            ("!(false && E)", Truth::True),
            ("has(request.path) ? E : true", Truth::True),
        ] {
            assert_eq!(value_of(&shape.replace('E', absent), &tunnel), expected, "{shape} with {absent}");
        }
    }
}

#[test]
fn functions_give_their_documented_values() {
    let request =
        json!({"url": "https://a.example.com/teams/red/docs", "time": "2030-07-06T22:30:00Z", "api": {"roles": ["a"]}});
    for text in [
        "request.time.getHours('Europe/Berlin') == 0 && request.time.getDayOfWeek('Europe/Berlin') == 0",
        "request.time.getDate() == 6 && request.time.getDayOfMonth() == 5 && request.time.getMonth() == 6",
        "timestamp('2030-01-01T16:00:00-07:00').getHours() == 23",
        "1 < 1.5 && 2u >= 1",
        "date('2030-07-06') + duration('22h30m') == request.time",
        "request.path.extract('/teams/{team}/') == 'red' && request.path.extract('/users/{id}') == ''",
        "api.getAttribute('roles', []).hasOnly(['a', 'b']) && api.getAttribute('missing', 'none') == 'none'",
        "!'٣'.matches('^\\\\d$') && request.path.matches('^/teams/\\\\w+/')",
        "['/a', '/teams'].exists(prefix, request.path.startsWith(prefix)) // a comment",
    ] {
        assert_eq!(value_of(text, &request), Truth::True, "{text}");
    }
}

#[test]
fn compile_errors_point_at_the_offending_token() {
    for (text, offending_token) in [
        ("request.path == '/a' && request.hots == 'a'", "hots"),
        ("destination.port == '22'", "=="),
        ("request.path.beginsWith('/a')", "beginsWith"),
        ("request.path", "request.path"),
        ("principal.type == 'a'", "principal"),
        ("request.time < timestamp('2030-01-01')", "'2030-01-01'"),
        ("request.time + duration('1h30') > request.time", "'1h30'"),
        ("request.time.getHours('Europe/Berlim') < 9", "'Europe/Berlim'"),
        ("inIpRange(origin.ip, '10.0.0.1/8')", "'10.0.0.1/8'"),
        ("request.path.matches('(')", "'('"),
        ("request.path.extract('{a}/{b}') == ''", "'{a}/{b}'"),
    ] {
        let errors = Condition::compile(text, Scope::RoleBinding).unwrap_err();
        assert_eq!(&text[errors[0].span.clone()], offending_token, "{text}");
    }
}

#[test]
fn expressions_past_the_limits_are_refused() {
    let chain = |link: &str, count: usize, end: &str| link.repeat(count) + end;
    for text in [
        chain("a.", 30_000, "a"),
        chain("1+", 30_000, "1 > 0"),
        chain("(", 65, "true") + &")".repeat(65),
        chain("[", 30_000, ""),
        chain("true ? true : ", 4000, "true"),
        chain("true && ", 9000, "true"),
    ] {
        assert!(Condition::compile(&text, Scope::RoleBinding).is_err(), "{}", &text[..20]);
    }
    assert_eq!(value_of(&chain("false || ", 5000, "true"), &json!({})), Truth::True);
}

#[test]
fn work_in_one_evaluation_is_bounded() {
    let list = format!("{:?}", (0..100).collect::<Vec<_>>());
    let text = format!(
        "{list}.all(a, {list}.all(b, {list}.all(c, {list}.all(d, request.path != '')))) || request.path.contains('?')"
    );
    assert_eq!(value_of(&text, &json!({"url": "https://a.example.com/"})), Truth::Unknown);
}

#[test]
fn the_statements_of_a_condition_share_its_budget() {
    let list = format!("{:?}", (0..200).collect::<Vec<_>>());
    let request = json!({"url": "https://a.example.com/"});
    let costly = format!("{list}.all(a, {list}.all(b, request.path != ''))");
    assert_eq!(value_of(&costly, &request), Truth::True);
    assert_eq!(value_of(&[costly.as_str(); 30].join(" || "), &request), Truth::Unknown);
}

#[test]
fn a_pattern_pays_for_its_repetitions_and_a_subset_test_is_linear() {
    let long_path = json!({"url": format!("https://a.example.com/{}", "ab".repeat(30_000))});
    assert_eq!(value_of("request.path.matches('a[ab]{1000}[cd]')", &long_path), Truth::Unknown);
    assert_eq!(value_of("request.path.matches('^/(ab)+$')", &long_path), Truth::True);
    let names: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    assert_eq!(
        value_of(&format!("api.getAttribute('a', []).hasOnly({names:?})"), &json!({"api": {"a": names}})),
        Truth::True
    );
}
