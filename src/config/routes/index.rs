//! Finding the few routes that could match a request, however many there are.
//!
//! Each route is filed under a hash of its host and path, and there under one further condition.
//! A collision only adds a candidate, since the caller checks each in full.

use http::{HeaderName, HeaderValue};
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::conditions::{Conditions, HostPattern, Subject};

/// No pattern is longer.
const MAX_HOST_BYTES: usize = 255;

/// A host pattern and the segments of a path so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Place(u64);

/// A port, a method, a header's name or a header's line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Trait(u64);

#[derive(Clone, Debug, Default)]
pub(super) struct Index {
    /// With every place on the way to one that has routes.
    places: FxHashMap<Place, Filed>,
    header_names: FxHashSet<HeaderName>,
}

/// Routes' numbers, ascending.
#[derive(Clone, Debug, Default)]
struct Filed {
    plain: Vec<usize>,
    by_trait: FxHashMap<Trait, Vec<usize>>,
}

impl Place {
    const ANY_HOST: Self = Self(0);

    fn of_host(pattern: &[u8]) -> Self {
        Self(xxh3_64_with_seed(pattern, 1))
    }

    fn below(self, segment: &[u8]) -> Self {
        Self(xxh3_64_with_seed(segment, self.0))
    }
}

impl Trait {
    fn port(port: u16) -> Self {
        Self(port.into())
    }

    fn method(method: &http::Method) -> Self {
        let mix =
            |hash: u64, byte: u8| hash.wrapping_mul(257) ^ u64::from(byte.to_ascii_uppercase());
        Self(method.as_str().bytes().fold(1, mix))
    }

    fn header(name: &HeaderName) -> Self {
        Self(xxh3_64_with_seed(name.as_ref(), 0))
    }

    fn line(name: &HeaderName, value: &HeaderValue) -> Self {
        Self(xxh3_64_with_seed(value.as_bytes(), Self::header(name).0))
    }
}

impl Index {
    /// Routes must be added in their order.
    pub fn add(&mut self, route: usize, conditions: &Conditions) {
        let hosts =
            if conditions.hosts.is_empty() { &[HostPattern::Any][..] } else { &conditions.hosts };
        for host in hosts {
            let place = match host {
                HostPattern::Exact(it) | HostPattern::Below(it) => Place::of_host(it.as_bytes()),
                HostPattern::Any => Place::ANY_HOST,
            };
            self.file(place, route, conditions);
        }
    }

    fn file(&mut self, mut place: Place, route: usize, conditions: &Conditions) {
        for segment in conditions.segments() {
            self.places.entry(place).or_default();
            place = place.below(segment);
        }
        let filed = self.places.entry(place).or_default();

        let of_header = |(name, values): &(HeaderName, Vec<HeaderValue>)| match &values[..] {
            [] => vec![Trait::header(name)],
            values => values.iter().map(|value| Trait::line(name, value)).collect(),
        };
        let lists = conditions.headers.iter().map(of_header).chain([
            conditions.ports.iter().copied().map(Trait::port).collect(),
            conditions.methods.iter().map(Trait::method).collect(),
        ]);
        // The condition that it shares with the fewest others.
        let crowd = |list: &Vec<Trait>| {
            list.iter().map(|it| filed.by_trait.get(it).map_or(0, Vec::len)).max()
        };
        match lists.filter(|list| !list.is_empty()).min_by_key(crowd) {
            Some(list) => {
                for it in list {
                    filed.by_trait.entry(it).or_default().push(route);
                }
            }
            None => filed.plain.push(route),
        }
        self.header_names.extend(conditions.headers.iter().map(|(name, _)| name.clone()));
    }

    /// The lowest-numbered route that `matches`.
    pub fn first(&self, subject: &Subject<'_>, matches: impl Fn(usize) -> bool) -> Option<usize> {
        let segments = subject.path.list.iter().map(|segment| &*segment.decoded);
        self.search(subject.hostname, segments, || self.traits(subject), matches)
    }

    /// The lowest-numbered route that `covers` `later`. It has to match any one request that `later`
    /// does, so it is looked for as that request's route would be.
    pub fn first_covering(
        &self,
        later: &Conditions,
        covers: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let hostname = match later.hosts.first() {
            Some(HostPattern::Exact(name) | HostPattern::Below(name)) => name.as_bytes(),
            Some(HostPattern::Any) | None => b"",
        };
        let traits = || {
            let mut traits: Vec<_> = later.methods.first().map(Trait::method).into_iter().collect();
            traits.extend(later.ports.first().copied().map(Trait::port));
            for (name, values) in &later.headers {
                traits.push(Trait::header(name));
                traits.extend(values.first().map(|value| Trait::line(name, value)));
            }
            traits
        };
        self.search(hostname, later.segments().iter().map(Vec::as_slice), traits, covers)
    }

    fn search<'a>(
        &self,
        hostname: &[u8],
        segments: impl Iterator<Item = &'a [u8]> + Clone,
        find_traits: impl Fn() -> Vec<Trait>,
        matches: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let (mut first, mut traits) = (None, None);
        let mut search = |routes: &[usize]| {
            let mut earlier = routes.iter().take_while(|&&it| first.is_none_or(|first| it < first));
            first = earlier.find(|&&route| matches(route)).copied().or(first);
        };
        for mut place in hosts(hostname) {
            let mut segments = segments.clone();
            while let Some(filed) = self.places.get(&place) {
                search(&filed.plain);
                if !filed.by_trait.is_empty() {
                    let traits: &Vec<Trait> = traits.get_or_insert_with(&find_traits);
                    traits.iter().filter_map(|it| filed.by_trait.get(it)).for_each(|it| search(it));
                }
                let Some(segment) = segments.next() else { break };
                place = place.below(segment);
            }
        }
        first
    }

    fn traits(&self, Subject { head, port, .. }: &Subject<'_>) -> Vec<Trait> {
        let mut traits = vec![Trait::method(&head.method)];
        traits.extend(port.map(Trait::port));
        for (name, value) in &head.headers {
            if self.header_names.contains(name) {
                traits.extend([Trait::header(name), Trait::line(name, value)]);
            }
        }
        traits.sort_unstable();
        traits.dedup();
        traits
    }
}

/// Any host, the name itself, and each wildcard that could match it.
fn hosts(hostname: &[u8]) -> impl Iterator<Item = Place> {
    let tail = &hostname[hostname.len().saturating_sub(MAX_HOST_BYTES)..];
    let suffixes = memchr::memchr_iter(b'.', tail).map(|dot| &tail[dot..]);
    [Place::ANY_HOST].into_iter().chain([tail].into_iter().chain(suffixes).map(Place::of_host))
}
