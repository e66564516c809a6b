//! Small pieces over tokio that the other modules share. Nothing here knows HTTP.

mod alarm;
mod allocator;
mod file_stamp;
mod memory;
mod pipe;
mod send_queue;
mod socket;
mod stream;
mod task;
mod throttle;
mod timestamp;
mod write_batch;

pub(crate) use self::alarm::Alarm;
pub use self::allocator::Allocator;
pub(crate) use self::allocator::renew_freed_blocks;
pub(crate) use self::file_stamp::FileStamp;
pub(crate) use self::memory::{CountedBuffer, MemoryAccount};
pub(crate) use self::pipe::Pipe;
pub(crate) use self::socket::{Family, Hangup, OnClose, Socket, is_shortage};
pub(crate) use self::stream::Stream;
pub(crate) use self::task::{Task, boxed, lock, run_blocking, runtime, spawn_thread, wake};
pub(crate) use self::throttle::Throttle;
pub(crate) use self::timestamp::{timestamp, unix_seconds};
pub(crate) use self::write_batch::{Packet, batch_writes};
