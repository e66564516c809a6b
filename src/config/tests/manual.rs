//! The manual against the code: its examples, its defaults and its links.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

use super::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// By their paths from the root.
fn pages() -> BTreeMap<PathBuf, String> {
    let docs = fs::read_dir(Path::new(ROOT).join("docs")).unwrap();
    let docs = docs.map(|entry| Path::new("docs").join(entry.unwrap().file_name()));
    let paths = docs.chain(["README.md".into()]).filter(|path| path.extension().unwrap() == "md");
    paths
        .map(|path| (path.clone(), fs::read_to_string(Path::new(ROOT).join(path)).unwrap()))
        .collect()
}

fn examples() -> Vec<String> {
    let text = pages().into_values().collect::<String>();
    let blocks = text.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let is_envoys = |block: &&str| block.starts_with("route:");
    blocks.filter(|block| !is_envoys(block)).map(|block| block.trim().to_owned()).collect()
}

#[test]
fn every_example_loads_with_no_warning() {
    let folder = tempfile::tempdir().unwrap();
    let made = rcgen::generate_simple_self_signed(["example.com".into()]).unwrap();
    let (cert, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    for (names, text) in [
        (&["a.pem", "b.pem", "site.pem", "private-ca.pem"][..], &cert),
        (&["a.key", "b.key", "site.pem.key"], &key),
        (&["ringway.secret"], &"s".repeat(64)),
    ] {
        names.iter().for_each(|name| fs::write(folder.path().join(name), text).unwrap());
    }
    let path = folder.path().join("config.yaml");
    for example in examples() {
        let rest = if example.contains("upstreams:") { "" } else { "upstreams: [a:1, b:1]" };
        fs::write(&path, format!("{example}\n{rest}")).unwrap();
        let config = Config::load(&path).unwrap_or_else(|error| panic!("{error}\n{example}"));
        assert_eq!(config.warnings, [""; 0], "{example}");
    }
}

#[test]
fn every_feature_has_an_example() {
    let examples = examples().join("\n");
    for name in json_schema()["properties"].as_object().unwrap().keys() {
        assert!(examples.lines().any(|line| line.starts_with(&format!("{name}:"))), "{name}");
    }
}

#[test]
fn every_link_leads_to_a_file_or_a_heading() {
    let (pages, link) = (pages(), Regex::new(r"\]\(([^)#:]*)(?:#([^)]*))?\)").unwrap());
    let anchor = |heading: &str| {
        let kept = heading.replace(|it: char| !it.is_alphanumeric() && !" -_".contains(it), "");
        kept.trim().to_lowercase().replace(' ', "-")
    };
    let links =
        pages.iter().flat_map(|(path, text)| link.captures_iter(text).map(move |it| (path, it)));
    for (page, found) in links {
        let target =
            if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
        assert!(Path::new(ROOT).join(&target).exists(), "{page:?}: {}", &found[0]);
        if let Some(wanted) = found.get(2) {
            let mut headings = pages[&target].lines().filter(|line| line.starts_with('#'));
            assert!(headings.any(|it| anchor(it) == wanted.as_str()), "{page:?}: {}", &found[0]);
        }
    }
}

/// The dotted path of each setting that is no section.
fn settings(schema: &serde_json::Value, path: &str, found: &mut Vec<String>) {
    let before = found.len();
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        assert!(inner["description"].as_str().is_some_and(|text| !text.is_empty()), "{name}");
        settings(inner, &format!("{path}.{name}"), found);
    }
    if let Some(first) = schema["anyOf"].get(0).filter(|_| !path.is_empty()) {
        settings(first, path, found);
    } else if found.len() == before {
        found.push(path[1..].to_owned());
    }
}

#[test]
fn the_manual_has_a_row_for_every_setting_with_its_true_default() {
    let pages = pages();
    let manual = ["config", "failover", "operations", "sessions", "stateful"];
    let manual = manual.map(|name| &pages[Path::new(&format!("docs/{name}.md"))][..]).concat();
    let mut paths = Vec::new();
    settings(&json_schema(), "", &mut paths);
    assert!(paths.len() > 50);
    // A route's rules are written as a pool's are.
    for path in paths.iter().map(|path| path.replace("routes.headers.", "headers.")) {
        let row =
            manual.split(&format!("\n| `{path}` |")).nth(1).unwrap_or_else(|| panic!("{path}"));
        let Some(default) = row.strip_prefix(" `").and_then(|rest| rest.split('`').next()) else {
            continue;
        };
        // Some settings are taken only beside another.
        let beside = match path.as_str() {
            "health.status" | "health.method" => "path: /, ",
            "session.durable" => "app: tus, ",
            "ring.min_size" | "ring.max_size" => "scheme: envoy, ",
            _ => "",
        };
        let (given, left_out) = match path.split_once('.') {
            Some((section, name)) => (
                format!("{section}: {{{beside}{name}: {default}}}"),
                format!("{section}: {{{beside}}}"),
            ),
            None => (format!("{path}: {default}"), String::new()),
        };
        let [given, left_out] = [given, left_out].map(|line| format!("{line}\n{UPSTREAMS}"));
        assert_eq!(meaning(given.as_bytes()), meaning(left_out.as_bytes()), "{path}");
    }
}
