//! HTTP/1 heads, towards clients and upstreams alike. hyper parses each in memory, in one call, so
//! no connection keeps its buffers and a body never passes through it.

mod port;
mod reader;
mod request_parser;
mod response_parser;
mod writer;

pub(crate) use self::reader::{Arrived, HeadReader, READ_BYTES};
pub(crate) use self::request_parser::{ParsedRequest, parse_request};
pub(crate) use self::response_parser::ResponseParser;
pub(crate) use self::writer::HeadWriter;
