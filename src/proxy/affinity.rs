//! What ties a request to an upstream: a tag, else a pin, else a hold, else its key.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use super::key;
use super::key_body::AwaitedKey;
use super::member_response::MemberResponse;
use super::request::Request;
use super::session::Session;
use super::stateful::StoredKey;
use super::sticky::Sticky;
use super::worker::LocalSnapshot;
use crate::metrics::{Label, Loss, PoolCounts, Reroute, RoutedBy, Tie};
use crate::pool::{Binding, Choices, HeldKey, HoldSlot, PoolView};
use crate::ring::KeyHash;

pub(super) struct Affinity<'a> {
    /// The view that its members' indexes refer to.
    pub pool: &'a PoolView,
    hash: Option<KeyHash>,
    /// Kept only for `close_moved`.
    pub key: Option<Box<[u8]>>,
    /// In a pool that holds data.
    pub stored_key: Option<StoredKey>,
    sticky: Option<Sticky<'a>>,
    target: Target,
}

#[derive(Clone, Copy)]
enum Target {
    Ring,
    /// The key's owner, however busy.
    Owner,
    Tied(Tie, usize),
    /// Chosen from the ring already, for a hold that this request begins.
    Placed(usize, Option<Reroute>),
}

impl<'a> Affinity<'a> {
    /// `newer` is a place to keep a later snapshot than that of `pool`, if one is needed.
    #[inline]
    pub fn find(
        request: &mut Request<'_>,
        mut pool: &'a PoolView,
        newer: &'a OnceCell<Rc<LocalSnapshot>>,
        session: Option<&Session>,
        awaited: Option<AwaitedKey>,
    ) -> Self {
        let (worker, has_waited) = (&request.client.worker, awaited.is_some());
        let mut key = match awaited {
            Some(AwaitedKey(key)) => key.map(Cow::Owned),
            None => key::extract(&pool.config.key, &request.head, request.client_ip()),
        };
        let is_part = session.is_some_and(|session| session.begins_partial_upload);
        if is_part {
            // The parts must meet on one upstream, and have nothing else in common.
            key.get_or_insert(request.client_ip().as_bytes().into());
        }
        let slot = pool.config.hold_keys.and(key.as_deref()).map(|key| pool.state.holds.slot(key));
        // With the slot locked, no hold can name an upstream that the newest view has yet to show.
        if has_waited || slot.is_some() {
            let view = newer.get_or_init(|| worker.snapshot()).pool(&pool.state.name);
            pool =
                view.filter(|view| Arc::ptr_eq(&view.state, &pool.state)).map_or(pool, |view| view);
        }

        let mut affinity = Self {
            pool,
            hash: key.as_ref().map(|key| pool.config.scheme.hash(key)),
            key: pool.config.close_moved.and(key.as_deref()).map(Box::from),
            stored_key: StoredKey::of(&pool.config, &request.head.method, key.as_deref()),
            sticky: Sticky::read(pool, request),
            target: if is_part { Target::Owner } else { Target::Ring },
        };
        drop(key);
        if session.is_some() || affinity.sticky.is_some() || slot.is_some() {
            request.record.hold = affinity.follow_ties(request, session, slot);
        }
        let routed_by = match affinity.target {
            Target::Tied(tie, _) => tie.into(),
            _ if affinity.hash.is_some() => RoutedBy::Key,
            _ => RoutedBy::None,
        };
        affinity.counts(request).routed[routed_by as usize].add(1);
        if let Some(entry) = request.record.entry() {
            entry.routed_by = Some(routed_by.text());
        }
        affinity
    }

    /// The same in a later view. Only a tag outlasts whatever made the request leave its upstream.
    pub fn carry_over<'b>(&mut self, pool: &'b PoolView, request: &Request<'_>) -> Affinity<'b> {
        let mut target =
            if matches!(self.target, Target::Owner) { Target::Owner } else { Target::Ring };
        if let Target::Tied(tie, member) = self.target {
            let still_there = pool.find(&self.pool.members[member]);
            match still_there.filter(|&it| tie == Tie::Tag && !pool.members[it].is_down()) {
                Some(member) => target = Target::Tied(tie, member),
                None => self.counts(request).lost[tie as usize][Loss::Unavailable as usize].add(1),
            }
        }
        Affinity {
            pool,
            hash: self.hash.take(),
            key: self.key.take(),
            stored_key: self.stored_key.take(),
            sticky: self.sticky.take().and_then(|sticky| sticky.carry_over(pool)),
            target,
        }
    }

    fn counts(&self, request: &Request<'_>) -> &'a PoolCounts {
        self.pool.state.counts.of(request.client.worker.id)
    }

    /// Gives the key, if the request now holds it open.
    fn follow_ties(
        &mut self,
        request: &Request<'_>,
        session: Option<&Session>,
        slot: Option<HoldSlot<'_>>,
    ) -> Option<HeldKey> {
        let pool = self.pool;
        let is_tied =
            self.follow(Tie::Tag, session.and_then(|session| session.issuer(pool)), request)
                || self.follow(Tie::Pin, self.sticky.as_ref().and_then(Sticky::pinned), request);
        let (slot, max) = (slot?, pool.config.hold_keys?.max);
        let holder = pool.holder(&slot);
        if !is_tied {
            self.follow(Tie::Hold, holder, request);
        }
        // A session keeps its key in use too, unless the key is held elsewhere.
        if let Target::Tied(_, member) = self.target {
            let is_elsewhere = matches!(holder, Some(Ok(holder)) if holder != member);
            return (!is_elsewhere).then(|| slot.open(&pool.members[member].upstream.ties, max))?;
        }
        let mut choices = self.choices(request);
        let member = choices.next()?.index;
        let held = slot.open(&pool.members[member].upstream.ties, max);
        if held.is_some() {
            self.target = Target::Placed(member, choices.reroute);
        } else {
            self.counts(request).unheld.add(1);
            if let Some(count) = pool.state.limit_log.admit() {
                let pool = &*pool.state.name;
                tracing::warn!(pool, count, "hold_keys.max is reached, so new keys are not held");
            }
        }
        held
    }

    /// True if the request has such a tie, and it can be followed.
    fn follow(
        &mut self,
        tie: Tie,
        member: Option<Result<usize, Loss>>,
        request: &Request<'_>,
    ) -> bool {
        match member {
            Some(Ok(member)) => {
                self.pool.members[member].upstream.ties.note_request(tie, request.client.worker.id);
                self.target = Target::Tied(tie, member);
            }
            Some(Err(loss)) => self.counts(request).lost[tie as usize][loss as usize].add(1),
            None => {}
        }
        matches!(member, Some(Ok(_)))
    }

    #[inline]
    pub fn choices(&self, request: &Request<'_>) -> Choices<'a> {
        let (first, reroute) = match self.target {
            Target::Ring | Target::Owner => (None, None),
            Target::Tied(_, member) => (Some(member), None),
            Target::Placed(member, reroute) => (Some(member), reroute),
        };
        let spill = if matches!(self.target, Target::Owner) { 1 } else { usize::MAX };
        let mut choices = Choices::new(
            self.pool,
            request.client.worker.id,
            self.hash.clone(),
            first,
            request.record.started,
        )
        .spilling_within(spill);
        choices.reroute = reroute;
        // Elsewhere it would be told that its session is over, or would split a room.
        choices.binding = match self.target {
            _ if self.is_durable() => Binding::Always,
            Target::Tied(Tie::Tag | Tie::Hold, _) | Target::Placed(..) => Binding::OnceReached,
            _ => Binding::None,
        };
        choices
    }

    /// True if it belongs to a session that is waiting for it, even if its upstream is away.
    pub fn is_durable(&self) -> bool {
        matches!(self.target, Target::Tied(Tie::Tag, _))
            && self.pool.config.session.as_ref().is_some_and(|session| session.durable)
    }

    /// True if the client will come back to `member` whatever the ring says.
    pub fn is_pinned_or_tagged(&self, member: usize) -> bool {
        matches!(self.target, Target::Tied(Tie::Pin | Tie::Tag, tied) if tied == member)
            || (self.sticky.is_some() && self.hash.is_none())
    }

    /// Ties later requests to the member that has responded.
    #[inline]
    pub fn settle(&self, served: &mut MemberResponse, request: &Request<'_>) {
        let member = served.member;
        // One failed request must not cost a client its session on an upstream that is still there.
        let was_reached = request.record.attempts.first_was_reached;
        if let Target::Tied(tie, tied) = self.target
            && tied != member
            && !was_reached
        {
            self.counts(request).lost[tie as usize][Loss::Unavailable as usize].add(1);
        }
        if let Some(key) = request.record.hold
            && request.record.attempts.count > 1
            && !was_reached
        {
            self.pool.state.holds.reassign(key, &self.pool.members[member].upstream.ties);
        }
        if let Some(sticky) = &self.sticky {
            let went_aside = was_reached || matches!(self.target, Target::Tied(Tie::Tag, _));
            if !matches!(sticky.pinned(), Some(Ok(pinned)) if pinned != member && went_aside) {
                sticky.pin(served, &request.head.headers);
            }
        }
    }
}
