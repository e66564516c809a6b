//! Who is in a pool, and how each of them stands.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::departures::Departures;
use super::duties;
use super::enrolment::Enrolment;
use super::events::{ProbeFailure, Report};
use super::health::Health;
use super::member::{MemberState, Presence, Tools};
use crate::config::PoolConfig;
use crate::custody::Roster;
use crate::metrics::{ChangeCause, Label};
use crate::pool::{NameError, PoolState, PoolView, RingChange, Standing, Upstream};
use crate::rt::run_blocking;

/// Between looks at draining upstreams and held keys.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a change waits for its newcomers' first probes, so that its keys move in one step.
const JOIN_WAIT: Duration = Duration::from_millis(700);

const NAME_ERRORS_SHOWN: usize = 20;

pub(super) struct Membership {
    config: Arc<PoolConfig>,
    state: Arc<PoolState>,
    members: Vec<MemberState>,
    places: HashMap<Arc<str>, usize>,
    departures: Departures,
    /// In a pool with `replicate` or `relay`.
    enrolment: Option<Enrolment>,
    name_errors: Vec<NameError>,
    fails_open: bool,
    view: Option<Arc<PoolView>>,
    /// Why `view` is out of date, if it is.
    outdated: Option<ChangeCause>,
    unannounced: Option<RingChange>,
    held_until: Option<Instant>,
    sweep_at: Option<Instant>,
    /// When [`Self::review`] next has something to do.
    pub review_at: Option<Instant>,
}

impl Membership {
    /// `distress` is notified when real requests call for a [`Self::review`].
    pub fn new(config: Arc<PoolConfig>, workers: usize, distress: Arc<Notify>) -> Self {
        Self {
            state: Arc::new(PoolState::new(config.name.clone(), workers, distress)),
            config,
            members: Vec::new(),
            places: HashMap::new(),
            departures: Departures::default(),
            enrolment: None,
            name_errors: Vec::new(),
            fails_open: false,
            view: None,
            outdated: None,
            unannounced: None,
            held_until: None,
            sweep_at: None,
            review_at: None,
        }
    }

    pub fn name(&self) -> &str {
        &self.state.name
    }

    pub fn owns(&self, upstream: &Upstream) -> bool {
        Arc::ptr_eq(&upstream.pool, &self.state)
    }

    pub fn is_outdated(&self) -> bool {
        self.outdated.is_some() && !self.is_held()
    }

    fn is_held(&self) -> bool {
        self.held_until.is_some_and(|until| Instant::now() < until) && self.has_joiners()
    }

    pub fn has_joiners(&self) -> bool {
        self.members.iter().any(|member| member.standing() == Standing::Joining)
    }

    fn outdate(&mut self, cause: ChangeCause) {
        self.outdated = Some(self.outdated.map_or(cause, |earlier| earlier.min(cause)));
    }

    /// Makes the members those that `config` and DNS now give. An upstream is its name.
    pub fn sync(&mut self, config: Arc<PoolConfig>, cause: ChangeCause, tools: &Tools) {
        if config.health != self.config.health {
            self.members.iter_mut().for_each(|member| member.probe = None);
        }
        self.config = config;
        let ledger = tools.ledgers.of(&self.config.name);
        self.enrolment =
            ledger.map(|it| self.enrolment.take().unwrap_or_else(|| Enrolment::new(it.clone())));
        let eject_after = self.config.eject.map(|eject| eject.after);
        self.state.review_after(if self.config.uses_dns() { Some(1) } else { eject_after });
        let mut listing = tools.discovery.list(&self.config);
        let mut old: Vec<_> = self.members.drain(..).map(Some).collect();
        let mut take = |name| old[*self.places.get(name)?].take();
        let known: Vec<_> =
            listing.members.iter().map(|wanted| take(&wanted.config.name)).collect();
        let (missing, enrolment) = (old.into_iter().flatten().collect(), self.enrolment.as_ref());
        let is_settling = |name: &str| is_settling(name, enrolment, &self.config);
        let mut staying = self.departures.sort(missing, &self.config, &listing, is_settling);
        staying.iter_mut().for_each(|member| member.start_probes(&self.config, tools));
        let update = |(known, wanted)| {
            MemberState::from(known, wanted, (&self.config, &self.state), cause, tools)
        };
        self.members = known.into_iter().zip(listing.members).map(update).chain(staying).collect();
        for member in &self.members {
            member.upstream.load.tighten_limit(member.config.capacity.max_in_flight);
        }
        listing.errors.truncate(NAME_ERRORS_SHOWN);
        for error in
            listing.errors.iter().filter(|it| !it.is_logged && !self.name_errors.contains(it))
        {
            tracing::warn!(
                pool = self.name(),
                name = error.name,
                error = error.reason,
                "a name does not resolve"
            );
        }
        self.name_errors = listing.errors;
        self.number_members();
        self.drop_lapsed(Instant::now());
        self.outdate(cause);
        self.fill_empty_ring();
        if self.has_joiners() {
            self.held_until.get_or_insert(Instant::now() + JOIN_WAIT);
        }
        self.review(Instant::now());
    }

    fn number_members(&mut self) {
        let names = self.members.iter().map(|member| member.upstream.name.clone());
        self.places = names.zip(0..).collect();
    }

    fn drop_lapsed(&mut self, now: Instant) {
        for member in &mut self.members {
            if matches!(member.presence, Presence::Leaving { until } if until <= now)
                && is_settling(&member.upstream.name, self.enrolment.as_ref(), &self.config)
            {
                member.enter(Presence::Settling);
                self.outdated.get_or_insert(ChangeCause::Dns);
            }
        }
        if !self.members.iter().any(|member| member.has_lapsed(now)) {
            return;
        }
        self.members.retain_mut(|member| {
            if !member.has_lapsed(now) {
                return true;
            }
            let (pool, upstream) = (&*self.state.name, &*member.upstream.name);
            tracing::info!(
                pool,
                upstream,
                "upstream's address is dropped, as nothing lists it any more"
            );
            let keeps_name = member.presence == Presence::AtOldAddress;
            member.forget_address();
            keeps_name
        });
        self.number_members();
        self.outdate(ChangeCause::Dns);
    }

    /// An unproven or ejected upstream is better than none. This is also what makes every
    /// upstream count as healthy at start-up.
    fn fill_empty_ring(&mut self) {
        if self.members.iter().any(MemberState::is_eligible) {
            return;
        }
        for member in &mut self.members {
            member.ejection.until = None;
            if member.standing() == Standing::Joining {
                member.health = Health::Assumed;
            }
        }
    }

    pub fn observe(&mut self, report: &Report) {
        let Some(check) = &self.config.health else { return };
        let member = self.places.get(&report.upstream.name).map(|&place| &mut self.members[place]);
        let is_current =
            |member: &&mut MemberState| member.probe.as_ref().is_some_and(|p| p.id == report.id);
        let Some(member) = member.filter(is_current) else { return };

        if check.port.is_none() {
            member
                .upstream
                .note_reach(!report.result.as_ref().is_err_and(ProbeFailure::is_unreachable));
        }
        if let Err(error) = &report.result {
            member.upstream.note_failure(format!("probe: {error}"));
            member.look_again();
            if member.presence != Presence::Given {
                self.review_at = Some(Instant::now());
            }
        }
        let before = member.standing();
        member.health = member.health.after(report.result.is_ok(), check);
        if member.standing() == before {
            return;
        }
        // Probes have seen it go down, so they decide when it is back.
        member.ejection.until = None;
        member.upstream.succeeded();
        let (pool, upstream) = (&*self.state.name, &*member.upstream.name);
        match &report.result {
            Ok(()) if before == Standing::Down => tracing::info!(pool, upstream, "upstream is up"),
            Ok(()) => {}
            Err(error) => tracing::warn!(pool, upstream, %error, "upstream is down"),
        }
        let cause = if before == Standing::Joining { member.added_by } else { ChangeCause::Health };
        self.outdate(cause);
    }

    fn sweep_holds(&mut self, now: Instant) {
        if self.sweep_at.is_none_or(|sweep_at| sweep_at <= now) {
            let (holds, setting) = (&self.state.holds, self.config.hold_keys);
            holds.sweep(setting.map_or(Duration::ZERO, |setting| setting.idle));
            self.sweep_at = (setting.is_some() || !holds.is_empty()).then(|| now + LOOK_INTERVAL);
        }
    }

    /// Begins and ends ejections, lets idle keys go, and reports on draining upstreams.
    pub fn review(&mut self, now: Instant) {
        self.sweep_holds(now);
        let mut eligible = self.members.iter().filter(|member| member.is_eligible()).count();
        let mut changed = false;
        for member in &mut self.members {
            let upstream = member.upstream.clone();
            let (pool, name) = (&*self.state.name, &*upstream.name);
            if upstream.is_failing() {
                member.look_again();
            }
            if member
                .ejection
                .until
                .take_if(|until| *until <= now || self.config.eject.is_none())
                .is_some()
            {
                upstream.succeeded();
                changed = true;
            }
            if let Some(eject) = self.config.eject
                && upstream.take_streak(eject.after)
                && member.standing() == Standing::Up
                && (eligible > 1 || !member.is_eligible())
            {
                eligible -= usize::from(member.is_eligible());
                let seconds = member.ejection.begin(eject.duration, now).as_secs_f64();
                tracing::warn!(pool, upstream = name, seconds, "upstream is ejected");
                changed = true;
            }
            member.review_drain(&self.config);
        }
        self.drop_lapsed(now);
        let returns = self.members.iter().filter_map(|member| member.ejection.until);
        let drain =
            self.members.iter().any(|member| member.config.drain).then(|| now + LOOK_INTERVAL);
        // Only a new view ends the hold, so that further newcomers cannot prolong it.
        let held_until = self.held_until.filter(|until| *until > now);
        let step_ends = self.enrolment.as_ref().and_then(|enrolment| enrolment.step_ends);
        let next_step = step_ends.filter(|end| *end > now);
        self.review_at =
            returns.chain(drain).chain(held_until).chain(self.sweep_at).chain(next_step).min();
        if step_ends != next_step {
            self.outdate(ChangeCause::Reload);
        }
        if changed {
            self.outdate(ChangeCause::Health);
        }
    }

    /// The pool as requests should now see it. A new ring is built on a helper thread.
    pub async fn view(&mut self) -> Arc<PoolView> {
        if let Some(view) = self.view.as_ref().filter(|_| !self.is_outdated()) {
            return view.clone();
        }
        let cause = self.outdated.take().unwrap_or(ChangeCause::Reload);
        self.held_until = None;
        self.fill_empty_ring();
        let fails_open = duties::assign(&mut self.members, &self.config);
        if fails_open && !self.fails_open {
            tracing::warn!(
                pool = self.name(),
                "every upstream fails its probes, so the pool fails open"
            );
        }
        self.fails_open = fails_open;
        let (roster, errors) = (self.enrol().await, self.name_errors.clone());
        let members = self.members.iter().map(MemberState::member).collect();
        let (config, state, previous) =
            (self.config.clone(), self.state.clone(), self.view.clone());
        let (view, change) = run_blocking(move || {
            PoolView::succeed(previous, config, state, (members, roster), errors, cause)
        })
        .await;
        self.unannounced = change;
        self.view.insert(view).clone()
    }

    /// Only once the view is published, or a queue would be let through to an old address.
    pub fn loosen_limits(&self) {
        for member in &self.members {
            member.upstream.load.set_limit(member.config.capacity.max_in_flight);
        }
    }

    /// Also lets go of the members that were kept only until their removal had settled.
    async fn enrol(&mut self) -> Option<Roster> {
        let mut roster = None;
        if let Some(enrolment) = &mut self.enrolment {
            roster = Some(enrolment.advance(&self.members, &self.config).await);
            self.review_at = self.review_at.into_iter().chain(enrolment.step_ends).min();
        }
        let count = self.members.len();
        self.members.retain(|member| {
            member.presence != Presence::Settling
                || is_settling(&member.upstream.name, self.enrolment.as_ref(), &self.config)
        });
        if self.members.len() < count {
            self.number_members();
        }
        roster
    }

    /// Logs the change that the last [`Self::view`] made.
    pub fn announce(&mut self) {
        if let Some(change) = self.unannounced.take() {
            let moved = (change.moved * 1e4).round() / 1e4;
            let (pool, cause) = (self.name(), change.cause.text());
            tracing::info!(pool, cause, upstreams = change.summary, moved, "ring changed");
        }
    }
}

fn is_settling(name: &str, enrolment: Option<&Enrolment>, pool: &PoolConfig) -> bool {
    pool.settle().is_some() && enrolment.is_some_and(|enrolment| enrolment.needs(name))
}
