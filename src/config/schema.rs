//! The config's JSON Schema, for editors.

use serde_json::{Value, json};

use super::pool::PoolConfig;
use super::pools::Pools;
use super::process::ProcessConfig;
use super::setting::Settings;

pub(crate) fn json_schema() -> Value {
    let parts = [ProcessConfig::properties(), Pools::properties(), PoolConfig::properties()];
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "ringway config",
        "type": "object",
        "properties": parts.into_iter().flatten().collect::<Value>(),
        "patternProperties": {"^x-": {"description": "A place to keep YAML anchors"}},
        "additionalProperties": false,
        "anyOf": [{"required": ["upstreams"]}, {"required": ["pools"]}],
    })
}
