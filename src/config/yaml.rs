//! YAML text to a tree of untyped values that know where they stand in the file.
//!
//! serde_yaml gives neither positions nor a scalar's text as written (`1.10` would become `1.1`,
//! a different upstream name). So the text is read twice: once for the tree's shape, and once
//! asking for each scalar as a string, which borrows from the input and so tells its offset.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::error::Problem;

/// The deepest real setting is at 6; the rest is room for merges.
const MAX_DEPTH: usize = 32;
/// Both count what aliases expand to, so a small file cannot unfold into a huge tree.
const MAX_NODES: usize = 1_000_000;
const MAX_TEXT_BYTES: usize = 32 << 20;

#[derive(Debug, Default)]
pub(super) struct Node {
    pub offset: Option<usize>,
    pub value: Value,
}

#[derive(Debug, Default)]
pub(super) enum Value {
    #[default]
    Null,
    Text(String),
    List(Vec<Node>),
    /// In file order, repeated keys and `<<` included.
    Map(Vec<(Node, Node)>),
}

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    check_brackets(text)?;
    let (nodes, bytes) = (Cell::new(MAX_NODES), Cell::new(MAX_TEXT_BYTES));
    let document = || serde_yaml::Deserializer::from_str(text);
    let read = Shape { nodes: &nodes, depth: 0 }.deserialize(document()).and_then(|mut root| {
        Fill { node: &mut root, text, bytes: &bytes }.deserialize(document())?;
        Ok(root)
    });
    read.map_err(|error| explain(&error, text))
}

/// libyaml's time grows with the square of bracket depth, and it scans everything before the
/// depth limit is looked at. This count is crude, so it allows far more than that limit does.
fn check_brackets(text: &str) -> Result<(), Problem> {
    let (mut depth, mut total) = (0usize, 0);
    for (index, line) in text.lines().enumerate() {
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            total += depth;
            if depth > 1000 || total > 200_000_000 {
                let message = format!("brackets nest too deeply; the limit is {MAX_DEPTH} levels");
                return Err(Problem::general(Some(index + 1), message));
            }
        }
    }
    Ok(())
}

/// Adds the usual cause to the parser's own words.
fn explain(error: &serde_yaml::Error, text: &str) -> Problem {
    // These come from pasting, cannot be seen, and make the parser fail somewhere else.
    let has_no_break =
        |line: &str| line.split('#').next().is_some_and(|code| code.contains('\u{a0}'));
    if let Some(index) = text.lines().position(has_no_break) {
        return Problem::general(
            Some(index + 1),
            "not valid YAML: this line has a no-break space; type a plain one",
        );
    }
    let words = error.to_string();
    let line = error.location().map(|at| {
        // Errors from libyaml's reader carry an offset but no line.
        if words.contains("at position") {
            1 + text.bytes().take(at.index()).filter(|&byte| byte == b'\n').count()
        } else {
            at.line()
        }
    });
    let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let indent = &source[..source.len() - source.trim_start().len()];
    let hint = if indent.contains('\t') || source.trim_start().starts_with("-\t") {
        "; this line is indented with a tab, and YAML needs spaces"
    } else if source.starts_with("```") {
        "; remove the Markdown fence"
    } else if source.contains("[:") && !source.contains("[::") || source.contains(", :") {
        "; inside brackets, put an address that starts with a colon in quotes"
    } else if source.contains("]:") {
        "; put an IPv6 address in quotes, as in \"[::1]:8080\""
    } else if source.contains("template:")
        || source.contains("path_regex:")
        || source.contains("*.")
    {
        "; put a value that holds brackets or starts with * in quotes"
    } else if ["weight:", "name:", "drain:"]
        .iter()
        .any(|name| source.trim_start().starts_with(name))
    {
        "; an upstream with settings starts `- address: HOST:PORT`, with the rest lined up below"
    } else if words.contains("mapping values are not allowed") {
        "; check the indentation, and write a key source with no space, as in `key: header:X-Id`"
    } else if words.contains("repetition limit") {
        "; aliases expand to too much"
    } else {
        ""
    };
    Problem::general(line, format!("not valid YAML: {words}{hint}"))
}

/// The first pass: builds the tree, its scalars still empty.
#[derive(Clone, Copy)]
struct Shape<'a> {
    nodes: &'a Cell<usize>,
    depth: usize,
}

impl<'de> DeserializeSeed<'de> for Shape<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Node, D::Error> {
        if self.depth > MAX_DEPTH {
            return Err(de::Error::custom(format!("nested more than {MAX_DEPTH} levels deep")));
        }
        spend(self.nodes, 1)?;
        let value = input.deserialize_any(Self { depth: self.depth + 1, ..self })?;
        Ok(Node { offset: None, value })
    }
}

fn spend<E: de::Error>(budget: &Cell<usize>, amount: usize) -> Result<(), E> {
    let left = budget.get().checked_sub(amount).ok_or_else(|| {
        let megabytes = MAX_TEXT_BYTES >> 20;
        E::custom(format!("over {MAX_NODES} values or {megabytes} MiB once aliases are expanded"))
    })?;
    budget.set(left);
    Ok(())
}

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, _: $type) -> Result<Value, E> {
            Ok(Value::Text(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Shape<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a !tag")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);
    scalars!(visit_i128: i128, visit_u128: u128);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let items = std::iter::from_fn(|| input.next_element_seed(self).transpose());
        items.collect::<Result<_, _>>().map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let entries = std::iter::from_fn(|| input.next_entry_seed(self, self).transpose());
        entries.collect::<Result<_, _>>().map(Value::Map)
    }
}

/// The second pass: gives each scalar its text and offset.
struct Fill<'a> {
    node: &'a mut Node,
    text: &'a str,
    bytes: &'a Cell<usize>,
}

impl<'de> DeserializeSeed<'de> for Fill<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        match self.node.value {
            Value::Null => input.deserialize_ignored_any(IgnoredAny).map(drop),
            Value::Text(_) => input.deserialize_str(self),
            Value::List(_) | Value::Map(_) => input.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Fill<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the same document as before")
    }

    fn visit_str<E: de::Error>(self, scalar: &str) -> Result<(), E> {
        spend(self.bytes, scalar.len())?;
        // A scalar with escapes is a copy, and takes its parent's position.
        let offset = scalar.as_ptr().addr().checked_sub(self.text.as_ptr().addr());
        self.node.offset = offset.filter(|&offset| offset < self.text.len());
        self.node.value = Value::Text(scalar.to_owned());
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<(), A::Error> {
        if let Value::List(items) = &mut self.node.value {
            for node in items.iter_mut() {
                input.next_element_seed(Fill { node, text: self.text, bytes: self.bytes })?;
            }
            self.node.offset = items.first().and_then(|item| item.offset);
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<(), A::Error> {
        if let Value::Map(entries) = &mut self.node.value {
            let fill = |node| Fill { node, text: self.text, bytes: self.bytes };
            for (key, value) in entries.iter_mut() {
                input.next_entry_seed(fill(key), fill(value))?;
            }
            self.node.offset = entries.first().and_then(|(key, _)| key.offset);
        }
        Ok(())
    }
}
