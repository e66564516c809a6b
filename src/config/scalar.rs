//! Numbers, durations and the like from text. Each error follows the quoted text in a message.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::suggest;

/// The longest that browsers keep a cookie, and far from overflowing a deadline.
const MAX_DURATION: Duration = Duration::from_secs(400 * 24 * 3600);

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("should be true or false".into()),
    }
}

/// Lets a value also be `off`.
pub(super) fn or_off<T>(
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> impl FnOnce(&str) -> Result<Option<T>, String> {
    move |text| match boolean(text) {
        Ok(false) => Ok(None),
        _ => parse(text).map(Some).map_err(|why| format!("{why}; or write off")),
    }
}

/// Lets a value also be `auto`, which gives `None`.
pub(super) fn or_auto<T>(
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> impl FnOnce(&str) -> Result<Option<T>, String> {
    move |text| {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(None);
        }
        parse(text).map(Some).map_err(|why| format!("{why}; or write auto"))
    }
}

pub(super) fn keyword<T: Clone>(choices: &[(&str, T)]) -> impl FnOnce(&str) -> Result<T, String> {
    move |text| match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
        Some((_, value)) => Ok(value.clone()),
        None => {
            let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
            Err(format!("is not known; {}", suggest(text, &words)))
        }
    }
}

pub(super) fn number(text: &str) -> Result<f64, String> {
    let number = text.replace('_', "").parse::<f64>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| "should be a number, such as 1 or 0.5".into())
}

pub(super) fn whole<T>(range: RangeInclusive<T>) -> impl FnOnce(&str) -> Result<T, String>
where
    T: TryFrom<u64> + PartialOrd + Display,
{
    move |text| {
        let number = number(text).ok().filter(|number| number.fract() == 0.0 && *number >= 0.0);
        number
            .and_then(|number| T::try_from(number as u64).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                format!("should be a whole number from {} to {}", range.start(), range.end())
            })
    }
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    match number(text) {
        Ok(0.0) => return Ok(Duration::ZERO),
        Ok(number) if number > 0.0 => {
            return Err(format!("has no unit; write {text}s or {text}ms"));
        }
        _ => {}
    }
    // humantime panics when a sum overflows, which it cannot with so few digits.
    if text.bytes().filter(u8::is_ascii_digit).count() > 15 {
        return Err("is too long; the limit is 400d".into());
    }
    // Lower case, because humantime would read `1M` as a month.
    match humantime::parse_duration(&text.to_ascii_lowercase()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("is too long; the limit is 400d".into()),
        Err(_) => Err("should be a duration, such as 500ms, 2s or 1m30s".into()),
    }
}

pub(super) fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        duration if duration < Duration::from_millis(1) => Err("should be at least 1ms".into()),
        duration => Ok(duration),
    }
}

/// A status code, a range such as `200-399`, or a class such as `2xx`.
pub(super) fn status_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let code = |text: &str| whole(200..=599u16)(text.trim()).ok();
    let range = match (text.to_ascii_lowercase().strip_suffix("xx"), text.split_once('-')) {
        (Some(class), _) => code(&format!("{class}00")).map(|low| low..=low + 99),
        (None, Some((low, high))) => code(low).zip(code(high)).map(|(low, high)| low..=high),
        (None, None) => code(text).map(|code| code..=code),
    };
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "should be a status from 200 to 599, or a range such as 200-399".into())
}

/// Bytes. `k` and `KiB` are 1,024 and `kB` is 1,000, and likewise for larger units.
pub(super) fn size(range: RangeInclusive<u64>) -> impl FnOnce(&str) -> Result<u64, String> {
    move |text| {
        let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = text[digits.len()..].to_ascii_lowercase();
        let power = unit.chars().next().and_then(|letter| "kmgt".find(letter));
        let scale = match (power, unit.get(1..)) {
            (Some(power), Some("" | "i" | "ib")) => Some(1024f64.powi(power as i32 + 1)),
            (Some(power), Some("b")) => Some(1000f64.powi(power as i32 + 1)),
            _ => matches!(unit.as_str(), "" | "b").then_some(1.0),
        };
        match number(digits.trim_end()).ok().filter(|number| *number >= 0.0).zip(scale) {
            Some((number, scale)) if range.contains(&((number * scale) as u64)) => {
                Ok((number * scale) as u64)
            }
            Some(_) => Err(format!("should be from {} to {} bytes", range.start(), range.end())),
            None => Err("should be a size, such as 4096, 64KiB or 10MiB".into()),
        }
    }
}
