//! No files of the source import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex::Regex;

type Module = Vec<String>;

/// Each file's code, less its comments, its tests, and what its inline modules take from it.
fn read_modules(folder: &Path, parent: &[String], modules: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = [parent, &[name.to_owned()]].concat();
        if path.is_dir() {
            read_modules(&path, &own, modules);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines: Vec<&str> = code
                .lines()
                .filter(|line| {
                    !line.trim().starts_with("//") && !line.starts_with("    use super::")
                })
                .collect();
            let module = if matches!(name, "mod" | "lib") { parent.to_vec() } else { own };
            modules.insert(module, lines.join("\n").replace("pub(in crate::", "pub(in "));
        }
    }
}

/// The files that the paths in `code` lead to.
fn imports(module: &Module, code: &str, modules: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let paths = Regex::new(r"(?:^|[^\w:])((?:\w+::)+)(\{[^;]*?\};|\w+|\*)").unwrap();
    let mut found = BTreeSet::new();
    for path in paths.captures_iter(code) {
        for last in path[2].trim_matches(['{', '}', ';']).split(',').map(str::trim) {
            let (mut target, mut is_local) = (module.clone(), false);
            for segment in path[1].split_terminator("::").chain([last]) {
                match segment {
                    "crate" => target.clear(),
                    "super" => _ = target.pop(),
                    "self" => {}
                    child if modules.contains_key(&[&target[..], &[child.into()]].concat()) => {
                        target.push(child.into());
                    }
                    _ => break,
                }
                is_local = true;
            }
            if is_local && !last.is_empty() && target != *module {
                found.insert(target);
            }
        }
    }
    found
}

/// The files that are on a circle, or between two.
fn in_circles(modules: &BTreeMap<Module, String>) -> Vec<String> {
    let edges = modules.iter().map(|(module, code)| (module, imports(module, code, modules)));
    let mut left: BTreeMap<_, _> = edges.collect();
    while let Some(&free) = left.keys().find(|&&module| {
        !left[module].iter().any(|import| left.contains_key(import))
            || !left.values().any(|imports| imports.contains(module))
    }) {
        left.remove(free);
    }
    left.keys().map(|module| module.join("::")).collect()
}

#[test]
fn imports_form_no_circle() {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    assert_eq!(in_circles(&modules), [""; 0]);

    // It sees one that goes through a re-export.
    *modules.get_mut(&vec!["rt".to_owned(), "alarm".to_owned()]).unwrap() += "\nuse super::{Task};";
    assert_eq!(in_circles(&modules), ["rt", "rt::alarm"]);
}
