"""Conditions against Google's own CEL runtime: none has a value here that it lacks there."""

# ruff: noqa: RUF001, SIM905

import json
import random

import pytest
from cel_expr_python import cel

from harness.policy import allow_policy, app, grant, write, write_policy
from harness.process import iamgate

CASES = 150
GOOGLE = cel.NewEnv()
TEXTS = [
    "",
    "a",
    "b",
    "A",
    "aa",
    "ab",
    "-",
    ".",
    ",",
    "/",
    "]",
    "1",
    ":",
    "aéa",
    "α",
    "a{01}",
    "a\n",
]
ATOMS = r"""a a b A . - , ] é ^ $ | \- \. \d \W \s \b \B \z \pL \PL \p{Greek} \p{^Lu} \pl \p{Grek} \x61
    \141 \1 \u0061 \Qa.\E \Q\E \C (?i) (?s) (?m) (?x) (?U) { }""".split()
MEMBERS = r"a b A - - - \- + . / , : ^ && ~~ [ \] \d \W \pL a-c [:alpha:] [:^digit:] [:a:]".split()
REPEATS = [""] * 12 + "* + ? *? ++ ?+ {2} {0,1} {1,} {01} {,2} {2}{2} {40}".split()
VALUES = """1 -1 2u 1.0 1.5 1e21 0.00001 1234567.0 'a' '1' b'a' true null [1] ['a'] {'a':1} {1:2}
    9223372036854775807 duration('1.5s') duration('-90m1ms') timestamp('2100-07-01T12:00:00.5Z')""".split()
OPERATORS = "+ + - * / % == != < >= in".split()
CALLS = """string(X) string(X) int(X) uint(X) double(X) size(X) X.getMilliseconds() X.getSeconds()
    X.getHours() X.getDayOfYear() X[0] X['a'] X.map(x,x) X.exists(x,x==1)""".split()
ZONES = """Europe/Berlin America/New_York Australia/Lord_Howe America/Santiago Africa/Cairo
    Asia/Jerusalem Africa/Casablanca +05:45""".split()


def google(expression):
    """The value, or None for an error."""
    try:
        result = GOOGLE.compile(expression).eval()
    except RuntimeError:
        return None
    return None if result.type() == cel.Type.ERROR else result.plain_value()


def ours(expression, *flags):
    """The value, or None for an error."""
    output = iamgate("eval", *flags, "--", expression).stdout.strip()
    return {"true": True, "false": False}.get(output)


def count_agreeing(expressions):
    """How many have Google's value here. The rest must be errors."""
    agreeing = 0
    for expression in expressions:
        value = google(expression)
        if value is None:
            assert ours(f"size([{expression}]) == 1") is None, expression
        else:
            same = ours(f"dyn({expression}) == {json.dumps(value, ensure_ascii=False)}")
            assert same is not False, f"{expression} is {value!r}"
            agreeing += same is True
    return agreeing


def pattern(dice, depth=2):
    def item():
        kind = dice.random()
        if kind < 0.35:
            members = "".join(dice.choices(MEMBERS, k=dice.randint(1, 4)))
            return f"[{dice.choice(['', '^'])}{members}]"
        if kind < 0.5 and depth:
            return f"({dice.choice(['', '?:', '?i:', '?P<n>'])}{pattern(dice, depth - 1)})"
        return dice.choice(ATOMS)

    return "".join(item() + dice.choice(REPEATS) for _ in range(dice.randint(1, 2)))


def test_patterns_match_what_they_do_in_re2():
    dice, texts = random.Random(1), json.dumps(TEXTS, ensure_ascii=False)
    patterns = [dice.choice(["{}", "^(?:{})$"]).format(pattern(dice)) for _ in range(CASES)]
    assert count_agreeing(f"{texts}.map(t, t.matches(r'{p}'))" for p in patterns) > CASES / 2


def test_operators_and_conversions_take_the_types_that_they_do_at_google():
    def printed(expression):
        return (
            f"type({expression}) in [list, map] ? string(size({expression})) : string({expression})"
        )

    dice, values = random.Random(1), [f"dyn({value})" for value in VALUES]
    calls = [call.replace("X", value) for call in CALLS for value in values]
    sums = [f"{left} {sign} {right}" for left in values for sign in OPERATORS for right in values]
    chosen = dice.sample(calls, min(CASES, len(calls))) + dice.sample(sums, CASES)
    assert count_agreeing(printed(f"dyn({expression})") for expression in chosen) > CASES / 4


def test_clocks_change_when_they_do_at_google():
    dice = random.Random(1)

    def hours(zone, year):
        days = [f"{month:02}-{day:02}" for month in (3, 4, 9, 10, 11) for day in range(1, 31)]
        times = [f"{year}-{day}T{dice.randrange(24):02}:00:00Z" for day in days]
        return f"{times}.map(t, timestamp(t).getHours('{zone}'))"

    years = [2099, 2100, 2104, dice.randrange(2105, 9999)]
    expressions = [hours(zone, year) for zone in ZONES for year in years]
    assert count_agreeing(expressions) == len(expressions)


@pytest.mark.parametrize(
    "expression",
    [
        "duration('-1.5s').getMilliseconds() == -500",
        "string(duration('1.5s')) + string(1e21) == '1.500s1e+21'",
        "timestamp('2030-01-01T01:00:00+0100') == timestamp('2030-01-01T00:00:00Z')",
    ],
)
def test_values_that_google_gives(expression):
    assert google(expression) is True
    assert ours(expression) is True


@pytest.mark.parametrize(("number", "value"), [(2**53, True), (2**53 + 1, None), (2**64 - 1, None)])
def test_a_claim_that_a_double_cannot_hold_is_an_error(number, value):
    flags = ["--principal", "user:mia@example.com", "--claim", f"n={number}", "--claim", "m=1"]
    assert ours("request.auth.claims.n > 0", *flags) is value
    assert ours("request.auth.claims.m > 0", *flags) is True


def warnings(policy):
    done = iamgate("validate", "--policy", policy, "--json")
    assert done.returncode == 0, done.stdout
    return [found["code"] for found in json.loads(done.stdout)["diagnostics"]]


@pytest.mark.parametrize(
    "expression",
    [
        "request.path.matches('^/a++$')",
        "!request.path.matches('(?x) b')",
        "request.time > timestamp('2020-01-01 00:00:00Z')",
        "request.time + duration('1µs') > timestamp('2020-01-01T00:00:00Z')",
        "request.auth.claims.n == 9007199254740993",
    ],
)
def test_what_cannot_be_evaluated_loads_with_a_warning_and_grants_nothing(tmp_path, expression):
    policy = write(tmp_path / "policy.json", allow_policy(grant("allUsers", when=expression)))
    assert "cannot-be-evaluated" in warnings(policy)
    assert iamgate("check", "--policy", policy, "--url", "https://a.example.com/a").returncode == 1


CHROME = {"management_state": "CHROME_MANAGEMENT_STATE_BROWSER_MANAGED", "version": "120.0.1"}
DEVICE = {
    "chrome": CHROME,
    "vendors": {"v": {"device_health_score": "POOR"}},
    "certificate_binding_state": "CERT_STATE_UNKNOWN",
}


@pytest.mark.parametrize(
    ("expression", "is_met"),
    [
        (
            f"device.chrome.management_state == ChromeManagementState.{CHROME['management_state']}",
            True,
        ),
        ("device.chrome.versionAtLeast('88.0.4321.44')", True),
        ("device.chrome.versionAtLeast('121')", False),
        ("device.vendors['v'].device_health_score >= DeviceHealthScore.GOOD", False),
        ("device.vendors['v'].device_health_score > DeviceHealthScore.VERY_POOR", True),
        (
            "certificateBindingState(origin, device) == CertificateBindingState.CERT_STATE_UNKNOWN",
            True,
        ),
    ],
)
def test_googles_custom_levels_read_the_device(tmp_path, expression, is_met):
    name = "accessPolicies/1/accessLevels/Device"
    level = {"name": name, "custom": {"expr": {"expression": expression}}}
    binding = grant("allUsers", when=f"'{name}' in request.auth.access_levels")
    policy = write_policy(tmp_path, app(binding), accessLevels=[level])
    check = ["check", "--policy", policy, "--url", "https://a.example.com/"]
    assert iamgate(*check, "--device", json.dumps(DEVICE)).returncode == (0 if is_met else 1)
    assert iamgate(*check).returncode == 1
