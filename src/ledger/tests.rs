//! What a ledger's file gives back, whatever became of it.

use std::fs;
use std::sync::Arc;

use tempfile::TempDir;

use super::*;

fn resource(key: &[u8]) -> Arc<Resource> {
    Arc::new(Resource { key: key.into(), path: b"/%41".to_vec().into() })
}

fn missed(names: &[&str]) -> Record {
    Record { stale: names.iter().map(|&name| name.into()).collect(), copies: 1 }
}

fn open(folder: &TempDir) -> std::io::Result<Ledger> {
    Ledger::open("p".into(), folder.path().join("p.stale"))
}

fn stale_keys(ledger: &Ledger, name: &str) -> Vec<Vec<u8>> {
    let mut keys: Vec<_> =
        ledger.stale_resources(&name.into()).iter().map(|it| it.key.to_vec()).collect();
    keys.sort();
    assert_eq!(keys.len(), ledger.stale_count(name));
    keys
}

#[test]
fn version_1_of_the_file_is_read_whole() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("p.stale"), include_bytes!("../../tests/data/stale-v1")).unwrap();
    for _ in 0..2 {
        let ledger = open(&folder).unwrap();
        assert_eq!(stale_keys(&ledger, "a"), [&b"in doubt"[..], b"k\n\xff%"]);
        assert_eq!(
            ledger.knowledge(&resource(b"k\n\xff%")).record.as_deref(),
            Some(&missed(&["a"]))
        );
        let knowledge = ledger.knowledge(&resource(b"healed"));
        assert!(knowledge.record.is_none() && knowledge.depth == 3);
        assert_eq!(["b", "c", "d"].map(|name| ledger.is_stale(name)), [true, false, false]);
        assert_eq!(["d", "e"].map(|it| knowledge.is_in(Condition::Outranked, it)), [true, false]);
        let roles = ledger.stores().into_iter().map(|it| (it.role, it.generation, it.weight));
        assert!(roles.eq([(Role::Member, 0, 1.0), (Role::Draining, 1, 0.5), (Role::Gone, 0, 2.0)]));
    }
}

#[test]
fn a_kill_at_any_byte_loses_only_what_was_being_written() {
    let (folder, mut ends) = (TempDir::new().unwrap(), Vec::new());
    let (ledger, path) = (open(&folder).unwrap(), folder.path().join("p.stale"));
    let start = fs::read(&path).unwrap().len();
    for key in 0..3 {
        ledger.note_write(&resource(&[key]), missed(&["a"]), 10);
        ledger.save_up_to(u64::MAX).unwrap();
        ends.push(fs::read(&path).unwrap().len());
    }
    let whole = fs::read(&path).unwrap();
    for length in start..=whole.len() {
        fs::write(&path, &whole[..length]).unwrap();
        fs::write(folder.path().join("p.new"), "half a rewrite").unwrap();
        let saved = ends.iter().filter(|&&end| end <= length).count();
        assert_eq!(open(&folder).unwrap().stale_count("a"), saved);
    }
}

#[test]
fn damage_or_a_later_version_is_an_error_and_the_file_is_left_alone() {
    let folder = TempDir::new().unwrap();
    let (path, whole) = (folder.path().join("p.stale"), include_str!("../../tests/data/stale-v1"));
    for (text, why) in [
        (whole.replacen(r#"["a"]"#, r#"["b"]"#, 1), "line 4 is damaged"),
        (whole.replacen("version 1", "version 2", 1), "it has version \"2\""),
        (String::new(), "line 1 is damaged"),
    ] {
        fs::write(&path, &text).unwrap();
        assert!(open(&folder).unwrap_err().to_string().contains(why), "{why}");
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
}

#[test]
fn neither_the_file_nor_the_record_grows_without_bound() {
    let folder = TempDir::new().unwrap();
    let ledger = open(&folder).unwrap();
    for round in 0..30_000 {
        ledger.note_write(&resource(b"k"), missed(if round % 2 == 1 { &["a"] } else { &[] }), 3);
        if round % 1000 == 999 {
            ledger.save_up_to(u64::MAX).unwrap();
        }
    }
    assert!(fs::read_to_string(folder.path().join("p.stale")).unwrap().lines().count() < 12_000);

    ledger.note_write(&resource(b"both"), missed(&["a", "b"]), 3);
    assert!(!ledger.is_stale("a"));
    ledger.note_write(&resource(&[0; 600]), missed(&["a"]), 3);
    ledger.note_write(&resource(b"later"), missed(&["a"]), 3);
    ledger.save_up_to(u64::MAX).unwrap();
    let ledger = open(&folder).unwrap();
    assert!(ledger.is_stale("a") && ledger.stale_count("a") == 0);
    assert_eq!(stale_keys(&ledger, "b"), [b"both"]);
}

#[test]
fn a_node_that_passes_the_limit_takes_only_its_own_records_with_it() {
    for others in [0, 1] {
        let ledger = Ledger::in_memory("p".into());
        if others > 0 {
            ledger.note_write(&resource(b"both"), missed(&["a", "b"]), 2000);
        }
        for key in 0..=2000u32 {
            ledger.note_write(&resource(&key.to_be_bytes()), missed(&["a"]), 2000);
        }
        assert!(ledger.is_stale("a") && !ledger.is_stale("b"));
        assert_eq!([stale_keys(&ledger, "a").len(), stale_keys(&ledger, "b").len()], [0, others]);
    }
}
