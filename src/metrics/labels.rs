//! The fixed sets of label values.

/// An enum whose variants are a label's values. `as usize` gives a variant's place in `ALL`.
pub(crate) trait Label: Copy + 'static {
    const ALL: &'static [Self];

    fn text(self) -> &'static str;
}

macro_rules! label {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum $name { $($variant),* }

        impl Label for $name {
            const ALL: &'static [Self] = &[$(Self::$variant),*];

            fn text(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }
        }
    };
}

label! {
    /// How an upstream failed a request.
    FailureReason { Connect = "connect", Tls = "tls", Closed = "closed", Timeout = "timeout", Protocol = "protocol" }
}

label! {
    /// Why a ring changed. Where causes coincide, the first listed is reported.
    ChangeCause { Reload = "reload", Dns = "dns", Health = "health" }
}

label! {
    /// Why a request was not served by its key's owner.
    Reroute { Retry = "retry", Overload = "overload", Warming = "warming", Relay = "relay", Stale = "stale" }
}

label! {
    /// What became of a write sent to an upstream other than its owner.
    CopyResult { Success = "success", Failure = "failure" }
}

label! {
    /// What keeps a request on an upstream, whatever the ring says.
    Tie { Pin = "pin", Tag = "tag", Hold = "hold" }
}

label! {
    /// What chose a request's first upstream.
    RoutedBy { Key = "key", Pin = "pin", Tag = "tag", Hold = "hold", None = "none" }
}

impl From<Tie> for RoutedBy {
    fn from(tie: Tie) -> Self {
        match tie {
            Tie::Pin => Self::Pin,
            Tie::Tag => Self::Tag,
            Tie::Hold => Self::Hold,
        }
    }
}

label! {
    /// Why a request could not follow its tie.
    Loss { Unavailable = "unavailable", Signature = "signature" }
}

label! {
    /// The streams that `close_moved` can close.
    StreamKind { WebSocket = "websocket", Events = "events", Grpc = "grpc" }
}

label! {
    /// Why a connection to a `proxy_protocol` listener was closed.
    BadProxyHeader { Untrusted = "untrusted", Missing = "missing", Invalid = "invalid", Timeout = "timeout" }
}

label! {
    /// How a request's wait for an upstream at `max_in_flight` ended.
    QueueExit { Admitted = "admitted", Full = "full", Timeout = "timeout", Left = "left", Moved = "moved" }
}
