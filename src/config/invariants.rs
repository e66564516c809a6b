//! What must hold for any input to the config's parsers. Property tests and the fuzzer both feed these.

use super::{Address, Config, Files, KeySource, ListenAddress, Location, RedirectTarget, Template};

/// Whatever is accepted means the same when it is written out again.
pub fn addresses(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(address) = Address::parse_tcp(&text) {
        let scheme = if address.https { "https" } else { "http" };
        assert_eq!(
            Address::parse_tcp(&format!("{scheme}://{}", address.authority)).as_ref(),
            Ok(&address)
        );
        assert!(address.authority.parse::<http::uri::Authority>().is_ok());
        assert!(matches!(address.location, Location::Tcp(_, 1..)));
    }
    let here = std::path::Path::new("");
    if let Some(address) = Address::parse(&text, here).ok().filter(Address::is_unix_socket) {
        assert_eq!(Address::parse(&address.authority, here).as_ref(), Ok(&address));
        let Location::Unix(path) = &address.location else { unreachable!() };
        assert!(std::os::unix::net::SocketAddr::from_pathname(path).is_ok());
    }
    if let Ok(address) = ListenAddress::parse(&text, here) {
        assert_eq!(ListenAddress::parse(&address.to_string(), here), Ok(address));
    }
}

/// The same for key sources, templates among them. Text with no `{` is its own template.
pub fn templates(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if !text.contains('{') {
        assert_eq!(Template::parse(&text).unwrap().fixed(), Some(&*text));
    }
    let _ = Template::parse(&text).map(RedirectTarget::new);
    for prefix in ["", "template:"] {
        if let Ok(source) =
            KeySource::parse(format!("{prefix}{}", String::from_utf8_lossy(input)).trim())
        {
            let written = source.to_string();
            assert_eq!(KeySource::parse(&written).map(|again| again.to_string()), Ok(written));
        }
    }
}

/// A file is refused with lines that it has and text that is safe to print, or its rings can be built.
pub fn config(input: &[u8]) {
    // Under a file there is nothing, so relative paths cannot be read.
    let nowhere = std::path::Path::new("/dev/null/config.yaml");
    match Config::parse(input, "file", Some(nowhere), &mut Files::default()) {
        Ok(config) => {
            for pool in &config.pools {
                let nodes: Vec<_> = pool.upstreams.iter().map(|upstream| upstream.node()).collect();
                assert!(pool.scheme.point_counts(&nodes).is_ok());
                assert!(!nodes.is_empty() || !pool.discovered.is_empty());
            }
        }
        Err(error) => {
            assert!(!error.problems.is_empty());
            for problem in &error.problems {
                assert!(problem.line.is_none_or(|line| (1..=input.len() + 2).contains(&line)));
                assert!(!problem.describe("file").contains(char::is_control), "{problem:?}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    const SAMPLE: &[u8] = include_bytes!("../../config.yaml");

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn addresses(input in soup(&["http://", "HTTPS://", "unix:", "[", "]", "::1", "1.2.3.4", "a.b", ":", "80", "0", "/", "@", ".", "*"])) {
            super::addresses(&input);
        }

        #[test]
        fn templates(input in soup(&["{", "}", "{host}", "{ uri }", "header:", "{cookie:a}", "path_segment:", "2", "x", " ", "é"])) {
            super::templates(&input);
        }

        #[test]
        fn config(
            at in 0..SAMPLE.len(),
            cut in 0..20usize,
            patch in soup(&["\n", "  ", "- ", ": ", "{", "}", "[", "]", "&a ", "*a", "<<", "\"\\e\"", "1e99", "off", "!t ", "---", "weight"]),
        ) {
            super::config(&[&SAMPLE[..at], &patch, &SAMPLE[(at + cut).min(SAMPLE.len())..]].concat());
        }
    }
}
