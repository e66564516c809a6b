//! Reading the body of an HTTP/1 request, from whichever task sends it on.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::task::{Context, Waker, ready};

use super::reader::BodyReader;
use super::source::{Polled, Source};
use crate::rt::{Pipe, Stream, wake};

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

#[derive(Clone)]
pub(crate) struct Http1Receiver(Rc<RefCell<State>>);

struct State {
    stream: Rc<RefCell<Stream>>,
    body: BodyReader,
    interim: Continue,
    /// A socket wakes only one task, and the stream's owner watches it too.
    owner: Waker,
    reader: Option<Waker>,
}

enum Continue {
    None,
    /// The client is waiting for it.
    Offered,
    /// With what is left to write, until that has been flushed.
    Due(&'static [u8]),
}

impl Http1Receiver {
    /// The task of `owner` must call [`Self::wake_reader`] whenever it is polled.
    pub fn new(stream: Rc<RefCell<Stream>>, body: BodyReader, owner: Waker) -> Self {
        Self(Rc::new(RefCell::new(State {
            stream,
            body,
            interim: Continue::None,
            owner,
            reader: None,
        })))
    }

    /// Tells the client to send its body once that is first asked for.
    pub fn offer_continue(&self) {
        self.0.borrow_mut().interim = Continue::Offered;
    }

    /// Makes sure that the client is told, even if the response begins first.
    pub fn promise_continue(&self) {
        self.0.borrow_mut().interim.promise();
    }

    /// For when the response begins. Gives what has to be written before that.
    pub fn withdraw_continue(&self) -> &'static [u8] {
        match std::mem::replace(&mut self.0.borrow_mut().interim, Continue::None) {
            Continue::Due(unsent) => unsent,
            Continue::None | Continue::Offered => &[],
        }
    }

    pub fn wake_reader(&self) {
        wake(self.0.borrow_mut().reader.take());
    }
}

impl Continue {
    fn promise(&mut self) {
        if matches!(self, Self::Offered) {
            *self = Self::Due(CONTINUE);
        }
    }
}

impl State {
    fn poll_frame(&mut self) -> Polled<io::Error> {
        let (cx, stream) = (&mut Context::from_waker(&self.owner), &mut *self.stream.borrow_mut());
        self.interim.promise();
        if let Continue::Due(interim) = &mut self.interim {
            // A failure shows again when the body is read.
            let _ = ready!(stream.poll_send_all(cx, interim));
            self.interim = Continue::None;
        }
        self.body.poll_frame(cx, stream)
    }
}

impl Source for Http1Receiver {
    type Error = io::Error;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<io::Error> {
        let state = &mut *self.0.borrow_mut();
        let polled = state.poll_frame();
        if polled.is_pending() && !state.owner.will_wake(cx.waker()) {
            state.reader = Some(cx.waker().clone());
        }
        polled
    }

    fn is_at_end(&self) -> bool {
        self.0.borrow().body.is_at_end()
    }

    fn splice(&mut self) -> Option<Pipe> {
        let State { stream, body, interim: Continue::None, .. } = &mut *self.0.borrow_mut() else {
            return None;
        };
        body.splice(&mut stream.borrow_mut())
    }
}
