//! Runtimes, tasks and locks.

use std::io;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::task::JoinHandle;

/// A single-threaded runtime for the calling thread, whose tasks need not be `Send`.
pub(crate) fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        // Room for a whole batch of tasks between two calls to `epoll_wait`.
        .event_interval(256)
        .thread_name("ringway-helper")
        .max_blocking_threads(8)
        .build_local(LocalOptions::default())
}

/// A task on this thread that ends when its handle is dropped.
pub(crate) struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(future: impl Future<Output = ()> + 'static) -> Self {
        Self(tokio::task::spawn_local(future))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl Future for Task {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        // A panic in the task has been reported where it happened.
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// `Box::pin`, but allocated first, so that a large future is made in place and not copied there.
#[inline]
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Wakes whoever is waiting, if anyone is.
pub(crate) fn wake(waiting: Option<Waker>) {
    if let Some(waker) = waiting {
        waker.wake();
    }
}

/// Runs slow work on a helper thread.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is stopping and is about to drop the caller.
            Err(_) => std::future::pending().await,
        },
    }
}

/// Ignores poisoning: no lock in this crate guards data that a panic could leave half-changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs the future that `start` makes on a new thread with a runtime of its own.
pub(crate) fn spawn_thread<F: Future<Output = ()>>(
    name: String,
    start: impl FnOnce() -> F + Send + 'static,
) -> io::Result<std::thread::JoinHandle<()>> {
    let (report, started) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(name).spawn(move || match runtime() {
        Ok(runtime) => {
            let _ = report.send(Ok(()));
            runtime.block_on(start());
            // A helper thread may be stuck on a file; stopping must not wait for it.
            runtime.shutdown_background();
        }
        Err(error) => _ = report.send(Err(error)),
    })?;
    started.recv().map_err(io::Error::other)??;
    Ok(thread)
}
