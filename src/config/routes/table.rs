//! The routes in their order, and which of them a request gets.

use std::sync::Arc;

use http::request::Parts;

use super::action::Action;
use super::conditions::{Conditions, Subject};
use super::index::Index;
use crate::config::header_rules::HeaderRules;
use crate::headers;
use crate::segments::{Segments, other_readings};

#[derive(Clone, Debug, Default)]
pub(crate) struct Route {
    pub(super) conditions: Conditions,
    pub action: Action,
    /// How many segments to take off the path, if any.
    pub strip: Option<usize>,
    /// Its own, after those that it inherits.
    pub headers: Option<Arc<HeaderRules>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Routes {
    listed: Vec<Route>,
    index: Index,
    /// For what none of them matches.
    fallback: Route,
    /// A route denies or strips, so how an upstream might read a path matters.
    guards_paths: bool,
    /// The top level's, for a request that is refused before it has a route.
    pub headers: Option<Arc<HeaderRules>>,
}

impl Routes {
    pub(super) fn new(fallback: Route, headers: Option<Arc<HeaderRules>>) -> Self {
        Self { fallback, headers, ..Self::default() }
    }

    pub(super) fn push(&mut self, route: Route) {
        self.index.add(self.listed.len(), &route.conditions);
        self.guards_paths |= route.action.is_denial() || route.strip.is_some();
        self.listed.push(route);
    }

    /// True if a route that is listed matches all that `later` does.
    pub(super) fn cover(&self, later: &Conditions) -> bool {
        self.index
            .first_covering(later, |route| self.listed[route].conditions.cover(later))
            .is_some()
    }

    #[cfg(test)]
    pub(super) fn listed(&self) -> &[Route] {
        &self.listed
    }

    /// `port` is the listener's. `None` for a path whose dot segments could take an upstream past a
    /// denial or out of a prefix, as servers differ on what its segments are.
    #[inline]
    pub fn find(&self, head: &Parts, port: Option<u16>) -> Option<&Route> {
        if self.listed.is_empty() { Some(&self.fallback) } else { self.search(head, port) }
    }

    fn search(&self, head: &Parts, port: Option<u16>) -> Option<&Route> {
        let (hostname, sent) = (&headers::hostname(&head.headers), head.uri.path().as_bytes());
        let subject = |path| Subject { head, port, hostname, path: Segments::of(path) };
        let route = self.first(&subject(sent));
        if !self.guards_paths || route.pool().is_none() {
            return Some(route);
        }
        // A route whose own path reads in several ways means what it says.
        let is_plain = |segment: &Vec<u8>| !segment.iter().any(|byte| b"/\\;".contains(byte));
        let may_be_denied = route.conditions.segments().iter().all(is_plain);
        let mut could_climb = false;
        for reading in other_readings(sent) {
            let subject = Subject { head, port, hostname, path: Segments::of(&reading) };
            let other = self.first(&subject);
            if may_be_denied && other.action.is_denial() {
                return Some(other);
            }
            could_climb |= subject.path.had_dots() || Segments::of(sent).had_dots();
        }
        (!could_climb).then_some(route)
    }

    fn first(&self, subject: &Subject<'_>) -> &Route {
        let first = self.index.first(subject, |route| self.listed[route].conditions.allow(subject));
        first.map_or(&self.fallback, |route| &self.listed[route])
    }

    #[cfg(test)]
    pub(super) fn candidates(&self, subject: &Subject<'_>) -> usize {
        let count = std::cell::Cell::new(0);
        self.index.first(subject, |route| {
            count.update(|count| count + 1);
            self.listed[route].conditions.allow(subject)
        });
        count.get()
    }

    /// Equal for two tables that send every request to a pool of the same name.
    pub(in crate::config) fn outline<'a, N: Fn(usize) -> &'a str>(
        &'a self,
        name: N,
    ) -> Vec<(&'a Conditions, Option<&'a str>)> {
        // Without any route, there is no choice to differ.
        let fallback = Some(&self.fallback).filter(|_| !self.listed.is_empty());
        let all = self.listed.iter().chain(fallback);
        all.map(|route| (&route.conditions, route.pool().map(&name))).collect()
    }

    /// True if a request that a pool sent back to ringway could take another route the second time.
    pub fn may_lead_elsewhere(&self, host_changes: bool) -> bool {
        let has_rules = self.listed.iter().chain([&self.fallback]).any(|it| it.headers.is_some());
        self.listed.iter().any(|Route { conditions, strip, .. }| {
            (!conditions.hosts.is_empty() && (host_changes || has_rules))
                || !conditions.ports.is_empty()
                || !conditions.headers.is_empty()
                || strip.is_some()
        })
    }

    pub(in crate::config) fn reach(&self, pool: usize) -> bool {
        self.listed.iter().chain([&self.fallback]).any(|route| route.pool() == Some(pool))
    }
}

impl Route {
    pub fn pool(&self) -> Option<usize> {
        match self.action {
            Action::Pool(pool) => Some(pool),
            _ => None,
        }
    }
}
