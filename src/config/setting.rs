//! Declaring a setting once. Its field, default, name in the file and schema all follow from that.

use serde_json::{Map, Value, json};

use super::reader::{Field, Section};
use super::scalar::Scalar;

/// Declares a section of the config. Each setting is its description, then
/// `field: Type = default, syntax;`, with `as "name"` after a field that the file calls otherwise.
/// Further lines of its comment are for developers. `derived` fields are not in the file, and the
/// function after `checked by` sees the whole section once it has been read.
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $(
                #[doc = $description:literal] $(#[doc = $remark:literal])*
                $field:ident $(as $key:literal)?: $type:ty = $default:expr, $syntax:expr;
            )*
        }
        $(derived { $($(#[$note:meta])* $derived:ident: $derived_type:ty = $initial:expr;)* })?
        $(checked by $check:expr;)?
    ) => {
        $(#[$attribute])*
        $visibility struct $name {
            $(#[doc = $description] $(#[doc = $remark])* pub $field: $type,)*
            $($($(#[$note])* pub $derived: $derived_type,)*)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* $($($derived: $initial,)*)? }
            }
        }

        const _: () = {
            use $crate::config::setting::{Settings, Syntax};

            impl Settings for $name {
                const NAMES: &[&str] = &[$([$($key,)? stringify!($field)][0]),*];

                fn overlay(&mut self, section: &$crate::config::reader::Section<'_>) {
                    $(if let Some(field) = section.get([$($key,)? stringify!($field)][0]) {
                        Syntax::<$type>::from($syntax).read(field, &mut self.$field);
                    })*
                    $($check(self, section);)?
                }

                fn schemas() -> Vec<serde_json::Value> {
                    vec![$(Syntax::<$type>::from($syntax).described($description)),*]
                }
            }
        };
    };
}

pub(super) use settings;

pub(super) trait Settings: Default + 'static {
    const NAMES: &[&str];

    /// Lays what `section` gives over these settings.
    fn overlay(&mut self, section: &Section<'_>);

    /// One for each of the names.
    fn schemas() -> Vec<Value>;

    /// The defaults with `field` laid over them, and its section for any further checks.
    fn read<'a>(field: &Field<'a>) -> (Self, Section<'a>) {
        let (mut settings, section) = (Self::default(), field.section(Self::NAMES));
        settings.overlay(&section);
        (settings, section)
    }

    fn properties() -> Map<String, Value> {
        Self::NAMES.iter().map(|&name| name.to_owned()).zip(Self::schemas()).collect()
    }

    /// A section may be left empty.
    fn schema(required: &[&str]) -> Value {
        let mut schema = json!({"type": ["object", "null"], "properties": Self::properties(), "additionalProperties": false});
        if !required.is_empty() {
            schema["required"] = required.into();
        }
        schema
    }
}

type Read<T> = dyn Fn(&Field<'_>, &mut T);

/// How a value is written: its JSON Schema, and how it is laid over the value so far.
pub(super) struct Syntax<T> {
    schema: Value,
    read: Box<Read<T>>,
}

impl<T: 'static> Syntax<T> {
    pub fn new(schema: Value, read: impl Fn(&Field<'_>, &mut T) + 'static) -> Self {
        Self { schema, read: Box::new(read) }
    }

    pub fn read(&self, field: &Field<'_>, value: &mut T) {
        (self.read)(field, value);
    }

    pub fn schema(self) -> Value {
        self.schema
    }

    pub fn described(mut self, description: &str) -> Value {
        self.schema["description"] = description.trim().into();
        self.schema
    }
}

impl<T: 'static> From<Scalar<T>> for Syntax<T> {
    fn from(Scalar { schema, parse }: Scalar<T>) -> Self {
        Self::new(schema, move |field, value| {
            if let Some(parsed) = field.parse(&parse) {
                *value = parsed;
            }
        })
    }
}

/// For a value whose meaning depends on others. Whoever reads its section then reads it.
pub(super) fn read_later<T: 'static>(schema: Value) -> Syntax<T> {
    Syntax::new(schema, |_, _| {})
}

/// The schema of a path.
pub(super) fn file() -> Value {
    json!({"type": "string"})
}

pub(super) fn one_or_more(item: Value) -> Value {
    json!({"anyOf": [item, {"type": "array", "items": item}]})
}

pub(super) fn list<T: 'static>(Scalar { schema, parse }: Scalar<T>) -> Syntax<Vec<T>> {
    Syntax::new(one_or_more(schema), move |field, items| {
        *items = field.list().iter().filter_map(|item| item.parse(&parse)).collect();
    })
}

pub(super) fn section<S: Settings>() -> Syntax<S> {
    Syntax::new(S::schema(&[]), |field, settings: &mut S| {
        settings.overlay(&field.section(S::NAMES))
    })
}

/// `off`, `on`, or on with settings.
pub(super) fn feature<S: Settings>() -> Syntax<Option<S>> {
    let schema = json!({"anyOf": [S::schema(&[]), {"enum": ["off", "on", false, true]}]});
    Syntax::new(schema, |field, settings: &mut Option<S>| match field.switch() {
        Some(false) => *settings = None,
        Some(true) => _ = settings.get_or_insert_default(),
        None => settings.get_or_insert_default().overlay(&field.section(S::NAMES)),
    })
}
