//! What an administrator writes: text files, the allow-list, ranges of ports and the URL of Redis.

#![no_main]

use std::sync::LazyLock;

use talkburst_emcs::Allowed;
use talkburst_relay::PortRange;
use tempfile::NamedTempFile;

const PASSWORD: &str = "Tr0ub4dor";

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    std::fs::write(FILE.path(), octets).unwrap();
    let Ok(text) = talkburst_service::text::read(FILE.path()) else { return };
    assert!(!text.contains('\r'));
    drop(text.parse::<Allowed>());
    if let Ok(range) = text.parse::<PortRange>() {
        assert_eq!(range.to_string().parse(), Ok(range));
    }
    drop(talkburst_store::shown_address(&text));
    // Whatever else is wrong with a URL, its password is not shown.
    if let Some((scheme, rest)) = text.split_once("://").filter(|_| !text.contains(PASSWORD)) {
        let (Ok(shown) | Err(shown)) =
            talkburst_store::shown_address(&format!("{scheme}://:{PASSWORD}@{rest}"));
        assert!(!shown.contains(PASSWORD), "{shown}");
    }
});
