//! A task for each name, an SRV record's target included, so that none waits for another.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::lookup::{Answer, LookupError, Query, Service, look_up};
use super::system::System;
use crate::rt::Task;

/// A TTL of 0 must not become a busy loop, and a long one must not hide a move for hours.
const MIN_WAIT: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
const MAX_RETRY: Duration = Duration::from_secs(10);
/// Lookups that failing upstreams ask for slow down to this while they find nothing new.
const MAX_REST: Duration = Duration::from_secs(5);
/// How long new SRV records wait for their targets' addresses, so that keys move in one step.
const TARGET_WAIT: Duration = Duration::from_millis(700);
/// Lookups at once of names that were quick the last time, and again of those that were not.
const CONCURRENT: usize = 128;
const SLOW: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Tracker(Rc<Shared>);

struct Shared {
    system: watch::Sender<Rc<System>>,
    names: RefCell<HashMap<Query, Weak<Tracked>>>,
    changed: Notify,
    quick_lookups: Semaphore,
    slow_lookups: Semaphore,
}

/// A name that is kept resolved until this is dropped.
pub(crate) struct Tracked {
    state: Rc<State>,
    _task: Task,
}

/// Refers to a name without keeping it tracked.
#[derive(Clone)]
pub(crate) struct Follower(Weak<State>);

#[derive(Default)]
struct State {
    /// `None` until the first lookup ends.
    latest: watch::Sender<Option<Rc<Latest>>>,
    look_again: Notify,
}

/// A failed lookup leaves the records as they were, and an absent name has none.
#[derive(Default)]
pub(crate) struct Latest {
    pub ips: Vec<IpAddr>,
    pub targets: Vec<(Service, Rc<Tracked>)>,
    pub error: Option<LookupError>,
}

impl Tracker {
    pub fn new() -> Self {
        let [quick_lookups, slow_lookups] = [CONCURRENT; 2].map(Semaphore::new);
        let (system, names, changed) = Default::default();
        Self(Rc::new(Shared { system, names, changed, quick_lookups, slow_lookups }))
    }

    /// Reads the system's files again, and looks up every name again.
    pub fn reload(&self, resolver: &[SocketAddr]) {
        self.0.system.send_replace(Rc::new(System::new(resolver.to_vec())));
    }

    pub async fn changed(&self) {
        self.0.changed.notified().await;
    }

    pub fn track(&self, query: Query) -> Rc<Tracked> {
        let mut names = self.0.names.borrow_mut();
        if let Some(tracked) = names.get(&query).and_then(Weak::upgrade) {
            return tracked;
        }
        if names.len() == names.capacity() {
            names.retain(|_, tracked| tracked.strong_count() > 0);
        }
        let state = Rc::<State>::default();
        let task = Task::spawn(self.clone().refresh(query.clone(), state.clone()));
        let tracked = Rc::new(Tracked { state, _task: task });
        names.insert(query, Rc::downgrade(&tracked));
        tracked
    }

    async fn refresh(self, query: Query, state: Rc<State>) {
        let mut reloads = self.0.system.subscribe();
        let (mut last, mut failures) = (Answer::default(), 0u32);
        let (mut rest, mut was_slow) = (MIN_WAIT, false);
        loop {
            let lane = if was_slow { &self.0.slow_lookups } else { &self.0.quick_lookups };
            let slot = lane.acquire().await;
            let (system, began) = (reloads.borrow_and_update().clone(), Instant::now());
            let (settings, mut replaced) = (system.settings(), reloads.clone());
            let outcome = tokio::select! {
                outcome = Box::pin(look_up(&settings, &query, &last, failures)) => outcome,
                _ = replaced.wait_for(|new| new.resolver != system.resolver) => continue,
            };
            drop((slot, settings, system));
            was_slow = began.elapsed() >= SLOW;

            let is_news = self.publish(&query, &state, outcome.as_ref()).await;
            let wait = match outcome {
                Ok(answer) => {
                    (last, failures) = (answer, 0);
                    last.ttl.clamp(MIN_WAIT, MAX_TTL)
                }
                Err(_) => {
                    failures = failures.saturating_add(1);
                    MIN_WAIT.saturating_mul(failures).min(MAX_RETRY)
                }
            };
            if is_news {
                rest = MIN_WAIT;
            }
            let asked = async { (sleep(rest).await, state.look_again.notified().await) };
            rest = tokio::select! {
                () = sleep(wait) => MIN_WAIT,
                _ = reloads.changed() => MIN_WAIT,
                _ = asked => (rest + MIN_WAIT).min(MAX_REST),
            };
        }
    }

    /// True if anything has changed.
    async fn publish(
        &self,
        query: &Query,
        state: &State,
        outcome: Result<&Answer, &LookupError>,
    ) -> bool {
        let old = state.latest.borrow().clone().unwrap_or_default();
        let error = outcome.err().cloned();
        let new = match outcome {
            Ok(answer) => {
                let target = |service: &Service| {
                    (service.clone(), self.track(Query::Host(format!("{}.", service.host))))
                };
                Latest {
                    ips: answer.ips.clone(),
                    targets: answer.services.iter().map(target).collect(),
                    error,
                }
            }
            Err(LookupError::Absent(_)) => Latest { error, ..Latest::default() },
            Err(LookupError::Failed(_)) => {
                Latest { ips: old.ips.clone(), targets: old.targets.clone(), error }
            }
        };
        let services =
            [&new, &*old].map(|latest| latest.targets.iter().map(|(service, _)| service));
        let [new_services, old_services] = services;
        if (&new.ips, &new.error) == (&old.ips, &old.error) && new_services.eq(old_services) {
            return false;
        }
        let deadline = Instant::now() + TARGET_WAIT;
        for (_, target) in &new.targets {
            target.wait_for_first(deadline).await;
        }
        match (&new.error, &old.error) {
            (Some(error), _) => tracing::warn!(name = %query, %error, "DNS lookup failed"),
            (None, Some(_)) => tracing::info!(name = %query, "the name resolves now"),
            (None, None) => {}
        }
        state.latest.send_replace(Some(Rc::new(new)));
        self.0.changed.notify_one();
        true
    }
}

impl Tracked {
    /// `None` until the first lookup ends.
    pub fn latest(&self) -> Option<Rc<Latest>> {
        self.state.latest.borrow().clone()
    }

    pub async fn wait_for_first(&self, deadline: Instant) {
        let _ = timeout_at(deadline, self.state.latest.subscribe().wait_for(Option::is_some)).await;
    }

    pub fn follower(&self) -> Follower {
        Follower(Rc::downgrade(&self.state))
    }
}

impl Follower {
    /// Before its TTL is over, since what it gave has failed.
    pub fn look_again(&self) {
        if let Some(state) = self.0.upgrade() {
            state.look_again.notify_one();
        }
    }
}
