//! The arithmetic of the schemes that match other proxies. Each works in 32 bits or 64; the
//! shorter hashes take the top half of a position.

use std::collections::HashSet;

use md5::{Digest, Md5};

use super::error::RingError;
use super::node::Node;

pub(super) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32
}

/// Each of nginx's points is a checksum of the server and the point before.
pub(super) fn nginx_points(node: &Node) -> impl Iterator<Item = u64> {
    let name = node.name();
    let split =
        name.rsplit_once(':').filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    let (host, port) = node.socket_path().map(|path| (path, "")).or(split).unwrap_or((name, ""));
    let mut server = crc32fast::Hasher::new();
    server.update(format!("{host}\0{port}").as_bytes());
    let next = move |previous: &u32| {
        let mut point = server.clone();
        point.update(&previous.to_le_bytes());
        Some(point.finalize())
    };
    std::iter::successors(Some(0), next).skip(1).map(widen)
}

/// The two parts of the address that Caddy dials.
pub(super) fn caddy_address(node: &Node) -> [&str; 2] {
    node.socket_path().map_or(["", node.name()], |path| ["unix/", path])
}

/// The integer mix that HAProxy applies to points and keys alike.
pub(super) fn haproxy_mix(value: u32) -> u64 {
    let add = |a: u32, constant: u32| a.wrapping_add(constant);
    let a = add(value, 0x7ed5_5d16).wrapping_add(value << 12);
    let a = a ^ 0xc761_c23c ^ (a >> 19);
    let a = add(a, 0x1656_67b1).wrapping_add(a << 5);
    let a = add(a, 0xd3a2_646c) ^ (a << 9);
    let a = add(a, 0xfd70_46c5).wrapping_add(a << 3);
    let a = a ^ 0xb55a_4f09 ^ (a >> 16);
    widen(a.wrapping_mul(3_221_225_473))
}

pub(super) fn sdbm(key: &[u8]) -> u32 {
    key.iter().fold(0, |hash: u32, &byte| hash.wrapping_mul(65_599).wrapping_add(byte.into()))
}

/// A node with no id of its own takes its place in the list, or the next id that is free.
pub(super) fn haproxy_ids(nodes: &[Node]) -> Result<Vec<u32>, RingError> {
    let mut taken = HashSet::new();
    if let Some(id) = nodes.iter().filter_map(Node::id).find(|&id| !taken.insert(id)) {
        return Err(RingError::DuplicateId(id));
    }
    let mut next = 0;
    let id = |node: &Node| {
        next += 1;
        node.id().unwrap_or_else(|| {
            while taken.contains(&next) {
                next += 1;
            }
            next
        })
    };
    Ok(nodes.iter().map(id).collect())
}

/// Envoy deals points out of one total, so each count depends on the whole list.
pub(super) fn envoy_counts(nodes: &[Node], min_size: u32, max_size: u32) -> Vec<f64> {
    let total: f64 = nodes.iter().map(Node::weight).sum();
    let part = |node: &Node| if node.weight() > 0.0 { node.weight() / total } else { 0.0 };
    let least = nodes.iter().map(part).filter(|&part| part > 0.0).fold(1.0, f64::min);
    let scale = ((least * f64::from(min_size)).ceil() / least).min(f64::from(max_size));
    let (mut target, mut dealt) = (0.0, 0.0);
    let count = |node| {
        target += scale * part(node);
        let before = std::mem::replace(&mut dealt, f64::ceil(target));
        dealt - before
    };
    nodes.iter().map(count).collect()
}

/// Four points to a digest. libketama divides in single precision, and that shows in the floor.
pub(super) fn ketama_counts(nodes: &[Node]) -> Vec<f64> {
    let weights: Vec<f64> = nodes.iter().map(Node::weight).filter(|&weight| weight > 0.0).collect();
    let (total, are_equal) =
        (weights.iter().sum::<f64>(), weights.iter().all(|&weight| weight == weights[0]));
    let digests = |weight: f64| match weight {
        0.0 => 0.0,
        _ if are_equal => 40.0,
        _ => {
            ((f64::from(weight as f32 / total as f32) * 40.0 * weights.len() as f64) as f32).floor()
        }
    };
    nodes.iter().map(|node| 4.0 * f64::from(digests(node.weight()))).collect()
}

pub(super) fn ketama_hashes(bytes: &[u8]) -> [u64; 4] {
    let digest: [u8; 16] = Md5::digest(bytes).into();
    let words = digest.as_chunks().0;
    std::array::from_fn(|index| widen(u32::from_le_bytes(words[index])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_values() {
        assert_eq!(
            nginx_points(&Node::new("10.0.0.1:443", 1.0)).next(),
            Some(widen(3_927_464_997))
        );
        assert_eq!(haproxy_mix(4096), widen(1_237_450_891));
        assert_eq!(haproxy_mix(sdbm(b"foo")), widen(2_735_148_936));
    }

    #[test]
    fn default_ids_follow_the_list_and_skip_those_taken() {
        let node = || Node::new("n", 1.0);
        let nodes = [node(), node().with_id(3), node(), node(), node().with_id(9), node()];
        assert_eq!(haproxy_ids(&nodes).unwrap(), [1, 3, 4, 5, 9, 7]);
    }
}
