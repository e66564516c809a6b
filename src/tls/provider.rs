//! What both ends of TLS share.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub(crate) const ALPN_HTTP1: &[u8] = b"http/1.1";
pub(crate) const ALPN_HTTP2: &[u8] = b"h2";

/// Named, so that no other crate's choice of default provider matters.
pub(super) static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
