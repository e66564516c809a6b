//! A deadline that is cheap to move.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

/// One timer for any number of deadlines in turn. A later deadline leaves the timer alone, and it
/// is set again only when it fires, so a busy connection rarely touches the timer wheel.
#[derive(Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    pub fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if sleep.deadline() > deadline {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn rings_at_the_latest_deadline_given_whichever_way_it_moved() {
        for (first, second) in [(1, 5), (5, 1)] {
            let (start, mut alarm) = (Instant::now(), Alarm::default());
            let at = |seconds| start + Duration::from_secs(seconds);
            assert!(poll_fn(|cx| Poll::Ready(alarm.poll_until(at(first), cx))).await.is_pending());
            poll_fn(|cx| alarm.poll_until(at(second), cx)).await;
            assert_eq!(start.elapsed().as_secs(), second);
        }
    }
}
