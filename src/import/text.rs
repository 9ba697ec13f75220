//! A text file of any length, line by line.

use anyhow::{Context, Result, ensure};
use encoding_rs::Decoder;
use puresine_flowgraphs::text::{decode, wide_encoding};
use std::io::Read;

const BLOCK: u64 = 1 << 20;
const LONGEST_LINE: usize = 16 << 20;

/// Reads the encodings and line ends that [`decode`] does.
pub struct Lines<R> {
    source: R,
    wide: Option<Decoder>,
    /// What has been read beyond the last whole line, in UTF-8 or a code page.
    rest: Vec<u8>,
    block: String,
    position: usize,
    has_started: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            wide: None,
            rest: Vec::new(),
            block: String::new(),
            position: 0,
            has_started: false,
        }
    }

    pub fn next(&mut self) -> Result<Option<&str>> {
        while self.position >= self.block.len() {
            if !self.fill()? {
                return Ok(None);
            }
        }
        let line = self.block[self.position..]
            .split('\n')
            .next()
            .unwrap_or_default();
        self.position += line.len() + 1;
        Ok(Some(line))
    }

    /// Returns false at the end.
    fn fill(&mut self) -> Result<bool> {
        let mut bytes = Vec::new();
        let has_ended = self
            .source
            .by_ref()
            .take(BLOCK)
            .read_to_end(&mut bytes)
            .context("cannot be read")?
            == 0;
        if !std::mem::replace(&mut self.has_started, true) {
            self.wide = wide_encoding(&bytes).map(|encoding| encoding.new_decoder());
        }
        if let Some(decoder) = &mut self.wide {
            let mut text = String::with_capacity(2 * bytes.len() + 8);
            let _ = decoder.decode_to_string(&bytes, &mut text, false);
            bytes = text.into();
        }
        self.rest.append(&mut bytes);
        ensure!(
            self.rest.len() <= LONGEST_LINE,
            "has a line of over 16 MiB; each channel must be a column, not a row"
        );
        // A carriage return ends a line only once it is known that no line feed follows.
        let last_end = self
            .rest
            .windows(2)
            .rposition(|pair| pair[0] == b'\n' || pair[0] == b'\r' && !b"\r\n".contains(&pair[1]));
        let whole: Vec<u8> = self
            .rest
            .drain(
                ..if has_ended {
                    self.rest.len()
                } else {
                    last_end.map_or(0, |end| end + 1)
                },
            )
            .collect();
        (self.block, self.position) = (decode(&whole).0.into_owned(), 0);
        Ok(!has_ended || !whole.is_empty())
    }
}
