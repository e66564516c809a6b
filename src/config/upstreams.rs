//! A pool's list of upstreams.

use std::collections::HashMap;
use std::sync::Arc;

use super::address::Address;
use super::error::quoted;
use super::reader::Field;
use super::scalar::number;
use crate::ring::{Node, RingError, Scheme};

pub(super) const FIELDS: &[&str] = &["name", "address", "weight"];
/// What the default ring's limit on points allows, less a margin.
pub(crate) const MAX_UPSTREAMS: usize = 50_000;
const MAX_NAME_BYTES: usize = 300;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamConfig {
    pub name: Arc<str>,
    pub address: Address,
    pub weight: f64,
}

impl UpstreamConfig {
    pub fn node(&self) -> Node {
        Node::new(self.name.clone(), self.weight)
    }
}

pub(super) fn read(field: &Field<'_>, scheme: Scheme) -> Vec<UpstreamConfig> {
    let items = field.list();
    if items.is_empty() {
        field.error("needs at least one upstream, such as 127.0.0.1:9001");
    } else if items.len() > MAX_UPSTREAMS {
        field.error(format!("has {} upstreams and the limit is {MAX_UPSTREAMS}", items.len()));
        return Vec::new();
    }
    let mut upstreams = Vec::new();
    let mut first_use = HashMap::new();
    for item in &items {
        let Some(upstream) = read_one(item, scheme) else { continue };
        if let Some(line) = first_use.insert(upstream.name.clone(), item.line()) {
            let place = line.map(|line| format!(" on line {line}")).unwrap_or_default();
            let name = quoted(&upstream.name);
            item.error(format!(
                "the name {name} is already used{place}; remove one, or give each its own `name`"
            ));
        }
        upstreams.push(upstream);
    }
    let nodes: Vec<Node> = upstreams.iter().map(UpstreamConfig::node).collect();
    if let Err(error) = scheme.point_counts(&nodes) {
        field.error(error.to_string());
    }
    upstreams
}

fn read_one(item: &Field<'_>, scheme: Scheme) -> Option<UpstreamConfig> {
    if !item.is_map() {
        let address = item.parse(Address::parse)?;
        return Some(UpstreamConfig {
            name: address.authority.as_str().into(),
            address,
            weight: 1.0,
        });
    }
    let section = item.section(FIELDS);
    let name = section.parse("name", name);
    let weight = section.parse("weight", |text| weight(text, scheme)).unwrap_or(1.0);
    let address = section.require("address")?.parse(Address::parse)?;
    let name = name.unwrap_or_else(|| address.authority.as_str().into());
    Some(UpstreamConfig { name, address, weight })
}

/// Names end up in headers, logs, labels and tab-separated output.
pub(super) fn name(text: &str) -> Result<Arc<str>, String> {
    if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
        return Err(format!("should be 1 to {MAX_NAME_BYTES} bytes with no control characters"));
    }
    Ok(text.into())
}

fn weight(text: &str, scheme: Scheme) -> Result<f64, String> {
    // Adding zero turns -0 into 0.
    let weight = number(text)? + 0.0;
    match scheme.point_counts(&[Node::new("", weight)]) {
        Ok(_) => Ok(weight),
        Err(RingError::Weight { expected, .. }) => Err(format!("is not allowed: {expected}")),
        Err(error) => Err(format!("is too large: {error}")),
    }
}
