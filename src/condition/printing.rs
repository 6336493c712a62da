//! What `string()` gives for a number or a length of time, as in Google's runtime.

use chrono::TimeDelta;

/// The fewest digits that tell it apart, with an exponent below 0.0001 and from a million. `None` for NaN.
pub(super) fn double(number: f64) -> Option<String> {
    let scientific = format!("{number:e}");
    let parts = scientific.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)));
    match parts {
        Some((digits, power)) if !(-4..6).contains(&power) => Some(format!("{digits}e{power:+03}")),
        _ => (!number.is_nan()).then(|| number.to_string()),
    }
}

/// Seconds, with 0, 3, 6 or 9 decimals.
pub(super) fn duration(length: TimeDelta) -> String {
    let sign = if length < TimeDelta::zero() { "-" } else { "" };
    let decimals = format!("{:09}", length.abs().subsec_nanos());
    let decimals = &decimals[..decimals.trim_end_matches('0').len().next_multiple_of(3)];
    let point = if decimals.is_empty() { "" } else { "." };
    format!("{sign}{}{point}{decimals}s", length.abs().num_seconds())
}
