//! Numbers, durations and the like: how each is parsed, and its schema. The schema describes a
//! tidy file, and the parser takes more, such as any letter case and quoted numbers.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::{Value, json};

use super::error::suggest;

/// The longest that browsers keep a cookie, and far from overflowing a deadline.
const MAX_DURATION: Duration = Duration::from_secs(400 * 24 * 3600);

/// An error follows the quoted text in a message, and says what would be right.
type Parse<T> = dyn Fn(&str) -> Result<T, String>;

pub(super) struct Scalar<T> {
    pub schema: Value,
    pub parse: Box<Parse<T>>,
}

impl<T: 'static> Scalar<T> {
    pub fn new(schema: Value, parse: impl Fn(&str) -> Result<T, String> + 'static) -> Self {
        Self { schema, parse: Box::new(parse) }
    }

    pub fn map<U: 'static>(self, convert: impl Fn(T) -> U + 'static) -> Scalar<U> {
        Scalar::new(self.schema, move |text| (self.parse)(text).map(&convert))
    }

    /// Refuses the values that are not `valid`, saying `why`.
    pub fn only(self, valid: fn(&T) -> bool, why: &'static str) -> Self {
        Self::new(self.schema, move |text| {
            Some((self.parse)(text)?).filter(valid).ok_or(why.into())
        })
    }

    /// YAML 1.1 parsers read `off` as a boolean, and YAML 1.2 parsers as text.
    pub fn or_off(self) -> Scalar<Option<T>> {
        self.or("off", json!({"enum": ["off", false]}), |text| parse_boolean(text) == Some(false))
    }

    pub fn or_auto(self) -> Scalar<Option<T>> {
        self.or_word("auto")
    }

    pub fn or_word(self, word: &'static str) -> Scalar<Option<T>> {
        self.or(word, json!({"const": word}), move |text| text.eq_ignore_ascii_case(word))
    }

    fn or(
        self,
        word: &'static str,
        schema: Value,
        is_word: impl Fn(&str) -> bool + 'static,
    ) -> Scalar<Option<T>> {
        Scalar::new(json!({"anyOf": [self.schema, schema]}), move |text| {
            let value = (!is_word(text)).then(|| (self.parse)(text)).transpose();
            value.map_err(|why| format!("{why}; or write {word}"))
        })
    }
}

pub(super) fn text<T: 'static>(parse: impl Fn(&str) -> Result<T, String> + 'static) -> Scalar<T> {
    Scalar::new(json!({"type": "string"}), parse)
}

pub(super) fn parse_boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

pub(super) fn boolean() -> Scalar<bool> {
    let schema = json!({"enum": [true, false, "on", "off", "yes", "no"]});
    Scalar::new(schema, |text| parse_boolean(text).ok_or("should be true or false".into()))
}

pub(super) fn keyword<T: Clone + 'static, const N: usize>(
    choices: [(&'static str, T); N],
) -> Scalar<T> {
    let words = choices.each_ref().map(|(word, _)| *word);
    Scalar::new(json!({"enum": words[..]}), move |text| {
        let choice = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        let unknown = || format!("is not known; {}", suggest(text, &words));
        choice.map(|(_, value)| value.clone()).ok_or_else(unknown)
    })
}

pub(super) fn parse_number(text: &str) -> Result<f64, String> {
    let number = text.replace('_', "").parse::<f64>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| "should be a number, such as 1 or 0.5".into())
}

pub(super) fn whole<T>(range: RangeInclusive<T>) -> Scalar<T>
where
    T: TryFrom<u64> + PartialOrd + Display + serde::Serialize + 'static,
{
    Scalar::new(json!({"type": "integer", "minimum": range.start()}), move |text| {
        let number =
            parse_number(text).ok().filter(|number| number.fract() == 0.0 && *number >= 0.0);
        number
            .and_then(|number| T::try_from(number as u64).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                format!("should be a whole number from {} to {}", range.start(), range.end())
            })
    })
}

pub(super) fn duration() -> Scalar<Duration> {
    let schema =
        json!({"anyOf": [{"type": "string", "pattern": "^([0-9.]+ *[a-z]+ *)+$"}, {"const": 0}]});
    Scalar::new(schema, |text| {
        match parse_number(text) {
            Ok(0.0) => return Ok(Duration::ZERO),
            Ok(number) if number > 0.0 => {
                return Err(format!("has no unit; write {text}s or {text}ms"));
            }
            _ => {}
        }
        // humantime panics when a sum overflows, which it cannot with so few digits.
        let is_short = text.bytes().filter(u8::is_ascii_digit).count() <= 15;
        // Lower case, because humantime would read `1M` as a month.
        match is_short.then(|| humantime::parse_duration(&text.to_ascii_lowercase())) {
            Some(Ok(duration)) if duration <= MAX_DURATION => Ok(duration),
            Some(Err(_)) => Err("should be a duration, such as 500ms, 2s or 1m30s".into()),
            _ => Err("is too long; the limit is 400d".into()),
        }
    })
}

pub(super) fn positive_duration() -> Scalar<Duration> {
    duration().only(|duration| duration.as_millis() > 0, "should be at least 1ms")
}

/// A status code, a range such as `200-399`, or a class such as `2xx`.
pub(super) fn status_range() -> Scalar<RangeInclusive<u16>> {
    Scalar::new(json!({"type": ["integer", "string"], "minimum": 200, "maximum": 599}), |text| {
        let code = |text: &str| (whole(200..=599u16).parse)(text.trim()).ok();
        let range = match (text.to_ascii_lowercase().strip_suffix("xx"), text.split_once('-')) {
            (Some(class), _) => code(&format!("{class}00")).map(|low| low..=low + 99),
            (None, Some((low, high))) => code(low).zip(code(high)).map(|(low, high)| low..=high),
            (None, None) => code(text).map(|code| code..=code),
        };
        range
            .filter(|range| !range.is_empty())
            .ok_or_else(|| "should be a status from 200 to 599, or a range such as 200-399".into())
    })
}

/// Bytes. `k` and `KiB` are 1,024 and `kB` is 1,000, and likewise for larger units.
pub(super) fn size(range: RangeInclusive<u64>) -> Scalar<u64> {
    let schema = json!({"type": ["integer", "string"], "minimum": 0, "pattern": "^[0-9.]+ *([kKmMgGtT]i?)?[bB]?$"});
    Scalar::new(schema, move |text| {
        let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = text[digits.len()..].to_ascii_lowercase();
        let power = unit.chars().next().and_then(|letter| "kmgt".find(letter));
        let scale = match (power, unit.get(1..)) {
            (Some(power), Some("" | "i" | "ib")) => Some(1024f64.powi(power as i32 + 1)),
            (Some(power), Some("b")) => Some(1000f64.powi(power as i32 + 1)),
            _ => matches!(unit.as_str(), "" | "b").then_some(1.0),
        };
        match parse_number(digits.trim_end()).ok().filter(|number| *number >= 0.0).zip(scale) {
            Some((number, scale)) if range.contains(&((number * scale) as u64)) => {
                Ok((number * scale) as u64)
            }
            Some(_) => Err(format!("should be from {} to {} bytes", range.start(), range.end())),
            None => Err("should be a size, such as 4096, 64KiB or 10MiB".into()),
        }
    })
}
