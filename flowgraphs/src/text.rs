//! Text files as people save them.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::borrow::Cow;

/// The form of UTF-16 that a file is in, if it is, by its first bytes.
#[doc(hidden)]
pub fn wide_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = &bytes[..bytes.len().min(400)];
    // Mostly ASCII, UTF-16 has a zero in every other byte.
    let zeros_from = |start: usize| {
        head.iter()
            .skip(start)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
            * 4
            > head.len()
    };
    match Encoding::for_bom(bytes) {
        Some((encoding, length)) => (length == 2).then_some(encoding),
        None => zeros_from(1)
            .then_some(UTF_16LE)
            .or(zeros_from(0).then_some(UTF_16BE)),
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
///
/// Anything else is read as Windows-1252, and the flag says that this was a guess: characters
/// outside ASCII may then be wrong.
pub fn decode(bytes: &[u8]) -> (Cow<'_, str>, bool) {
    let (text, guessed) = match (
        wide_encoding(bytes).or(Encoding::for_bom(bytes).map(|found| found.0)),
        std::str::from_utf8(bytes),
    ) {
        (Some(encoding), _) => (encoding.decode(bytes).0, false),
        (None, Ok(text)) => (text.into(), false),
        (None, Err(_)) => (WINDOWS_1252.decode(bytes).0, true),
    };
    if text.contains(['\r', '\u{1a}']) {
        // DOS tools end a file with Ctrl-Z.
        (
            text.trim_end_matches('\u{1a}')
                .replace("\r\r\n", "\n")
                .replace("\r\n", "\n")
                .replace('\r', "\n")
                .into(),
            guessed,
        )
    } else {
        (text, guessed)
    }
}
