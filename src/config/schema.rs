//! The config's JSON Schema, for editors. It describes a tidy file; the reader takes more, such as
//! any letter case and quoted numbers.

use serde_json::{Value, json};

fn described(description: &str, mut schema: Value) -> Value {
    schema["description"] = description.into();
    schema
}

/// A section may be left empty.
fn object(properties: Value) -> Value {
    json!({"type": ["object", "null"], "properties": properties, "additionalProperties": false})
}

fn requiring(names: &[&str], mut schema: Value) -> Value {
    schema["required"] = json!(names);
    schema
}

fn one_or_more(description: &str, item: Value) -> Value {
    json!({"description": description, "anyOf": [item, {"type": "array", "items": item}]})
}

/// YAML 1.1 parsers read `off` as a boolean, and YAML 1.2 parsers as text.
fn or_off(mut schema: Value) -> Value {
    let description = schema["description"].take();
    let schema = described("", schema);
    json!({"description": description, "anyOf": [schema, {"enum": ["off", false]}]})
}

fn feature(description: &str, properties: Value) -> Value {
    json!({"description": description, "anyOf": [object(properties), {"enum": ["off", "on", false, true]}]})
}

fn text(description: &str) -> Value {
    json!({"description": description, "type": "string"})
}

fn words(description: &str, words: &[&str]) -> Value {
    json!({"description": description, "enum": words})
}

fn switch(description: &str) -> Value {
    json!({"description": description, "enum": [true, false, "on", "off", "yes", "no"]})
}

fn whole(description: &str, minimum: u32) -> Value {
    json!({"description": description, "type": "integer", "minimum": minimum})
}

fn or_auto(schema: Value) -> Value {
    json!({"description": schema["description"], "anyOf": [schema, {"const": "auto"}]})
}

fn duration(description: &str) -> Value {
    json!({"description": description, "anyOf": [{"type": "string", "pattern": "^([0-9.]+ *[a-z]+ *)+$"}, {"const": 0}]})
}

fn size(description: &str) -> Value {
    json!({"description": description, "type": ["integer", "string"], "minimum": 0, "pattern": "^[0-9.]+ *([kKmMgGtT]i?)?[bB]?$"})
}

fn statuses(description: &str) -> Value {
    one_or_more(description, json!({"type": ["integer", "string"], "minimum": 200, "maximum": 599}))
}

fn upstreams() -> Value {
    let mut entry = object(json!({
        "name": {"description": "Its identity on the ring; the address by default", "type": ["string", "number"]},
        "address": text("host:port, [v6]:port, http://host[:port] or https://host[:port]"),
        "dns": text("name:port; an upstream for each A and AAAA record"),
        "srv": text("An upstream for each target of this SRV name"),
        "weight": {"description": "Relative to the others; 0 keeps it off the ring", "type": "number", "minimum": 0},
        "drain": switch("Off the ring, but still serving pinned clients"),
        "id": whole("The server's id under the haproxy scheme", 1),
    }));
    entry["oneOf"] = ["address", "dns", "srv"].map(|name| json!({"required": [name]})).into();
    one_or_more("The pool's members", json!({"anyOf": [{"type": "string"}, entry]}))
}

fn pool() -> Value {
    json!({
        "key": one_or_more(
            "Where the key is, such as header:X-User-Id; the first source with a value wins",
            json!({"type": ["string", "object"], "minProperties": 1, "maxProperties": 1}),
        ),
        "upstreams": upstreams(),
        "ring": described("How keys are placed", object(json!({
            "scheme": words("Or the proxy to match", &["ringway", "nginx", "haproxy", "envoy", "caddy", "ketama"]),
            "vnodes": whole("Points for each unit of weight", 1),
            "probes": whole("Positions tried for each key", 1),
            "min_size": whole("Envoy's minimum_ring_size", 1),
            "max_size": whole("Envoy's maximum_ring_size", 1),
        }))),
        "health": feature("Probes", json!({
            "interval": duration("Between probes"),
            "timeout": duration("For one probe"),
            "fall": whole("Failures in a row that take an upstream off the ring", 1),
            "rise": whole("Passes in a row that put it back", 1),
            "path": text("Makes the probe an HTTP GET"),
            "status": statuses("The statuses that pass"),
            "host": text("The probe's Host"),
        })),
        "timeouts": described("Towards upstreams", object(json!({
            "connect": duration("To open a connection"),
            "response": duration("From the end of the upload to the head of the answer"),
            "idle": duration("Silence in the middle of a body"),
            "keepalive": duration("How long an unused connection is kept"),
            "tunnel": or_off(duration("Silence in both directions of a tunnel")),
        }))),
        "expose_upstream": switch("Adds X-Ringway-Upstream to answers"),
        "protocol": words("Towards upstreams", &["http1", "http2"]),
        "tls": described("For https upstreams", object(json!({
            "ca": text("A PEM file of authorities, or system"),
            "server_name": text("The name to send and to verify"),
            "cert": text("A PEM chain, for mutual TLS"),
            "key": text("Its PEM key"),
            "verify": switch("false accepts any certificate"),
        }))),
        "host": text("The Host that upstreams get: preserve, upstream, or a literal value"),
        "via": switch("Adds a Via header to requests"),
        "retries": or_off(whole("Further upstreams to try", 0)),
        "eject": feature("Takes an upstream that fails real requests off the ring", json!({
            "after": whole("Failures in a row", 1),
            "for": duration("How long, the first time"),
        })),
        "bounded_load": feature("Caps each upstream's requests in flight", json!({
            "factor": {"description": "Times its fair share", "type": "number", "minimum": 1},
            "floor": whole("The cap is never below this", 0),
        })),
        "slow_start": or_off(duration("How long a newcomer takes to get all its keys")),
        "sticky_cookie": feature("Pins a client to the upstream that first served it", json!({
            "name": text("The cookie's name"),
            "ttl": duration("Its lifetime"),
            "secret_file": text("A file whose contents sign it"),
            "secure": or_auto(switch("Sets Secure")),
            "same_site": words("Sets SameSite", &["lax", "strict", "none"]),
        })),
        "replicate": feature("Copies writes down the key's order", json!({
            "copies": whole("The owner's included", 1),
            "min_copies": whole("Fewer is an error", 1),
            "methods": one_or_more("The methods that are copied", json!({"type": "string"})),
            "max_body_bytes": size("A larger body gets 413"),
        })),
        "relay": feature("Asks further upstreams after a miss", json!({
            "status": statuses("The statuses that are a miss"),
            "hops": whole("Further upstreams to ask", 1),
        })),
    })
}

fn process() -> Value {
    let address = json!({"description": "IP:PORT, or :PORT for every interface", "type": ["string", "integer"]});
    let identity = requiring(
        &["cert", "key"],
        object(json!({"cert": text("A PEM chain"), "key": text("Its PEM key")})),
    );
    let listener =
        object(json!({"address": address, "tls": or_off(one_or_more("Chosen by SNI", identity))}));
    let route = object(json!({
        "host": text("Such as example.com or *.example.com"),
        "prefix": text("Whole segments at the start of the path"),
        "pool": text("The pool's name"),
    }));
    json!({
        "listen": one_or_more("Where clients connect", json!({"anyOf": [address, requiring(&["address"], listener)]})),
        "admin": or_off(address),
        "workers": or_auto(whole("Threads that serve", 1)),
        "shutdown_timeout": duration("How long a stop waits for what is in flight"),
        "shutdown_delay": duration("How long a stop goes on accepting first"),
        "trusted_proxies": one_or_more("Networks whose X-Forwarded-* headers are believed", json!({"type": "string"})),
        "preserve_header_case": switch("Keeps the spelling of header names on HTTP/1"),
        "resolver": one_or_more("DNS servers, as IP:PORT", json!({"type": "string"})),
        "access_log": or_off(text("stdout, or a path")),
        "client": described("Limits on clients", object(json!({
            "header_timeout": duration("For a TLS handshake, and for a request's head"),
            "idle_timeout": duration("How long a client may do nothing when it is its turn"),
            "max_header_bytes": size("A larger head gets 431"),
            "max_body_bytes": or_off(size("A larger body gets 413")),
            "min_body_rate": or_off(size("Bytes a second that an upload must average")),
            "body_grace": duration("How far an upload may fall behind that rate"),
            "max_connections": or_auto(whole("Further clients get 503", 1)),
        }))),
        "pools": {"description": "Pools by name", "type": ["object", "null"], "additionalProperties": requiring(&["upstreams"], object(pool()))},
        "routes": one_or_more("The first that matches picks the pool", requiring(&["pool"], route)),
    })
}

pub(crate) fn json_schema() -> Value {
    let properties =
        [process(), pool()].into_iter().filter_map(|part| part.as_object().cloned()).flatten();
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "ringway config",
        "type": "object",
        "properties": properties.collect::<Value>(),
        "patternProperties": {"^x-": {"description": "A place to keep YAML anchors"}},
        "additionalProperties": false,
        "anyOf": [{"required": ["upstreams"]}, {"required": ["pools"]}],
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::*;
    use super::*;

    fn sections<'a>(schema: &'a Value, found: &mut BTreeSet<BTreeSet<&'a str>>) {
        if let Some(properties) = schema.get("properties").and_then(Value::as_object) {
            found.insert(properties.keys().map(String::as_str).collect());
        }
        let items = schema.as_array().into_iter().flatten();
        items
            .chain(schema.as_object().into_iter().flat_map(|map| map.values()))
            .for_each(|inner| sections(inner, found));
    }

    #[test]
    fn the_schema_and_the_manual_have_every_field_that_the_reader_takes() {
        let top = [process::FIELDS, pools::FIELDS, pool::FIELDS].concat();
        let read = [
            &top[..],
            pool::FIELDS,
            pool::TIMEOUT_FIELDS,
            process::LISTENER_FIELDS,
            limits::FIELDS,
            routes::FIELDS,
            upstreams::FIELDS,
            placement::FIELDS,
            health::FIELDS,
            certificates::IDENTITY_FIELDS,
            certificates::UPSTREAM_FIELDS,
            steering::EJECT_FIELDS,
            steering::BOUNDED_LOAD_FIELDS,
            steering::COOKIE_FIELDS,
            stateful::REPLICATE_FIELDS,
            stateful::RELAY_FIELDS,
        ];
        let (schema, mut found) = (json_schema(), BTreeSet::new());
        sections(&schema, &mut found);
        assert_eq!(found, read.iter().map(|fields| fields.iter().copied().collect()).collect());

        let manual = concat!(
            include_str!("../../docs/config.md"),
            include_str!("../../docs/failover.md"),
            include_str!("../../docs/stateful.md"),
            include_str!("../../docs/operations.md"),
        );
        for field in read.concat() {
            assert!(
                ["`", ":", "."].iter().any(|end| manual.contains(&format!("{field}{end}"))),
                "{field}"
            );
        }
    }
}
