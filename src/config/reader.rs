//! Walking the YAML tree. A mistake is noted and the walk goes on, so that one load finds them all.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use super::error::{Problem, quoted, suggest};
use super::files::Files;
use super::scalar::parse_boolean;
use super::yaml::{Node, Value};
use crate::tls::Expiry;

/// Bounds the memory that a file full of mistakes can take.
const MAX_PROBLEMS: usize = 1000;
/// Each takes far more to compile than its text.
const MAX_REGEXES: usize = 256;

/// What one walk shares.
pub(super) struct Reader<'a> {
    line_starts: Vec<usize>,
    folder: &'a Path,
    files: RefCell<&'a mut Files>,
    regexes: Cell<usize>,
    certificates: RefCell<BTreeSet<Expiry>>,
    errors: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Problem>>,
}

impl<'a> Reader<'a> {
    pub fn new(text: &str, folder: &'a Path, files: &'a mut Files) -> Self {
        let breaks = text.match_indices('\n').map(|(offset, _)| offset + 1);
        Self {
            line_starts: [0].into_iter().chain(breaks).collect(),
            folder,
            files: RefCell::new(files),
            regexes: Cell::new(0),
            certificates: RefCell::default(),
            errors: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    pub fn root(&'a self, node: &'a Node) -> Field<'a> {
        Field { reader: self, node, path: String::new(), offset: None }
    }

    pub fn files(&self) -> Files {
        self.files.borrow().clone()
    }

    pub fn certificates(&self) -> Vec<Expiry> {
        self.certificates.take().into_iter().collect()
    }

    /// The warnings if there were no errors, else the errors, in file order.
    pub fn finish(&self) -> Result<Vec<Problem>, Vec<Problem>> {
        let mut errors = self.errors.take();
        errors.sort_by_key(|problem| problem.line.unwrap_or(usize::MAX));
        if errors.is_empty() { Ok(self.warnings.take()) } else { Err(errors) }
    }
}

/// One value in the file. Methods that return `None` have noted why.
#[derive(Clone)]
pub(super) struct Field<'a> {
    reader: &'a Reader<'a>,
    node: &'a Node,
    path: String,
    offset: Option<usize>,
}

impl<'a> Field<'a> {
    pub fn line(&self) -> Option<usize> {
        self.offset.map(|offset| self.reader.line_starts.partition_point(|&start| start <= offset))
    }

    fn note(&self, list: &RefCell<Vec<Problem>>, message: String) {
        let problem = Problem { line: self.line(), field: self.path.clone(), message };
        let mut list = list.borrow_mut();
        if list.len() < MAX_PROBLEMS && !list.contains(&problem) {
            list.push(problem);
        }
    }

    pub fn error(&self, message: impl Into<String>) {
        self.note(&self.reader.errors, message.into());
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.note(&self.reader.warnings, message.into());
    }

    pub fn note_certificate(&self, expiry: Expiry) {
        self.reader.certificates.borrow_mut().insert(expiry);
    }

    /// Notes the error, if it is one.
    pub fn check<T>(&self, result: Result<T, impl ToString>) -> Option<T> {
        result.map_err(|error| self.error(error.to_string())).ok()
    }

    pub fn fail<T>(&self, message: impl Into<String>) -> Option<T> {
        self.error(message);
        None
    }

    /// Notes an error if the file has had too many.
    pub fn has_room_for_regexes(&self) -> bool {
        let has_room = self.reader.regexes.get() < MAX_REGEXES;
        if !has_room {
            self.error(format!(
                "a config may have about {MAX_REGEXES} regexes; set a shared one at the top level"
            ));
        }
        has_room
    }

    pub fn note_regexes(&self, added: usize) {
        self.reader.regexes.update(|count| count + added);
    }

    pub fn is_map(&self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    fn is_null(&self) -> bool {
        matches!(self.node.value, Value::Null)
    }

    /// `Some` if the value is a word for on or off.
    pub fn switch(&self) -> Option<bool> {
        match &self.node.value {
            Value::Text(text) => parse_boolean(text.trim()),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&'a str> {
        self.untrimmed_text().map(str::trim)
    }

    pub fn untrimmed_text(&self) -> Option<&'a str> {
        match &self.node.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                self.fail(format!("{} is not valid UTF-8; save the file as UTF-8", quoted(text)))
            }
            Value::Text(text) => Some(text),
            Value::Null => self.fail("a value is missing here"),
            Value::List(_) => self.fail("expected a single value, not a list"),
            // YAML reads a bare `{client_ip}` as a mapping.
            Value::Map(pairs) if matches!(&pairs[..], [(_, Node { value: Value::Null, .. })]) => {
                self.fail("expected a single value; put quotes round one that starts with `{`")
            }
            Value::Map(_) => self.fail("expected a single value, not `name: value` pairs"),
        }
    }

    /// `parse` says of a mistake what would be right.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let text = self.text()?;
        parse(text).map_or_else(|why| self.fail(format!("{} {why}", quoted(text))), Some)
    }

    /// A path, which starts at the config file's folder if it is relative.
    pub fn path(&self) -> Option<PathBuf> {
        self.text().map(|text| self.reader.folder.join(text))
    }

    /// Where relative paths start.
    pub fn folder(&self) -> &'a Path {
        self.reader.folder
    }

    /// The contents of the file that this value names.
    pub fn read_file(&self) -> Option<Vec<u8>> {
        let path = self.path()?;
        let read = self.reader.files.borrow_mut().read(&path);
        read.map_or_else(|error| self.fail(format!("cannot read {path:?}: {error}")), Some)
    }

    /// The items of a list. Any other value counts as a list of one.
    pub fn list(&self) -> Vec<Field<'a>> {
        let Value::List(items) = &self.node.value else { return vec![self.clone()] };
        let item = |(index, node): (usize, &'a Node)| Field {
            reader: self.reader,
            node,
            path: format!("{}[{index}]", self.path),
            offset: node.offset.or(self.offset),
        };
        items.iter().enumerate().map(item).collect()
    }

    /// The entries of a mapping, with `<<` applied and repeated keys refused.
    pub fn entries(&self) -> Vec<(&'a str, Field<'a>)> {
        let pairs = match &self.node.value {
            Value::Map(pairs) => pairs.as_slice(),
            Value::Null => &[],
            Value::Text(_) | Value::List(_) => {
                return self.fail("expected `name: value` pairs").unwrap_or_default();
            }
        };
        let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for (key, node) in pairs {
            let offset = key.offset.or(self.offset);
            let Some(name) = (Field { node: key, offset, ..self.clone() }).text() else { continue };
            if name == "<<" {
                for source in (Field { node, offset, ..self.clone() }).list() {
                    merged.extend(Field { path: self.path.clone(), ..source }.entries());
                }
                continue;
            }
            let dot = if self.path.is_empty() { "" } else { "." };
            let shown: String = name.chars().take(80).flat_map(char::escape_debug).collect();
            let path = format!("{}{dot}{shown}", self.path);
            let field = Field { reader: self.reader, node, path, offset };
            if seen.insert(name.to_lowercase()) {
                entries.push((name, field));
            } else {
                field.error("is given twice; keep one");
            }
        }
        entries.extend(merged.into_iter().filter(|(name, _)| seen.insert(name.to_lowercase())));
        entries
    }

    /// A mapping whose keys must be among `known`.
    pub fn section(&self, known: &[&str]) -> Section<'a> {
        if matches!(self.node.value, Value::Text(_) | Value::List(_)) {
            self.error(format!("expected `name: value` pairs, of: {}", known.join(", ")));
            return Section { field: self.clone(), entries: Vec::new() };
        }
        let entries = self.entries();
        for (name, field) in &entries {
            // As in Compose files, `x-` names at the top level are a place to keep anchors.
            let holds_anchors = self.path.is_empty() && name.starts_with("x-");
            if !holds_anchors && !known.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                field.error(format!("unknown field; {}", suggest(name, known)));
            }
        }
        Section { field: self.clone(), entries }
    }
}

/// A mapping of known fields.
pub(super) struct Section<'a> {
    pub field: Field<'a>,
    entries: Vec<(&'a str, Field<'a>)>,
}

impl<'a> Section<'a> {
    /// `None` if the field is absent or left empty.
    pub fn get(&self, name: &str) -> Option<&Field<'a>> {
        let entry = self.entries.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        entry.map(|(_, field)| field).filter(|field| !field.is_null())
    }

    /// The field, if it is there with nothing after it.
    pub fn bare(&self, name: &str) -> Option<&Field<'a>> {
        let entry = self.entries.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        entry.map(|(_, field)| field).filter(|field| field.is_null())
    }

    pub fn require(&self, name: &str) -> Option<&Field<'a>> {
        self.get(name).or_else(|| self.field.fail(format!("`{name}` is missing")))
    }

    pub fn parse<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.get(name)?.parse(parse)
    }
}
