//! Numbers in binary files.

use anyhow::{Context, Result};

/// How one number is stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scalar {
    /// Each with its size in bytes.
    Signed(usize),
    Unsigned(usize),
    Single,
    Double,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Endian {
    Little,
    Big,
}

impl Endian {
    /// The number in up to eight bytes.
    pub fn bits(self, bytes: &[u8]) -> u64 {
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        match self {
            Self::Big => bytes.iter().fold(0, push),
            Self::Little => bytes.iter().rev().fold(0, push),
        }
    }
}

impl Scalar {
    pub fn size(self) -> usize {
        match self {
            Self::Signed(size) | Self::Unsigned(size) => size,
            Self::Single => 4,
            Self::Double => 8,
        }
    }

    /// The number at the start of `bytes`, which must hold it.
    pub fn read(self, bytes: &[u8], endian: Endian) -> f64 {
        let bits = endian.bits(&bytes[..self.size()]);
        match self {
            Self::Signed(size) => (((bits << (64 - 8 * size)) as i64) >> (64 - 8 * size)) as f64,
            Self::Unsigned(_) => bits as f64,
            Self::Single => f32::from_bits(bits as u32).into(),
            Self::Double => f64::from_bits(bits),
        }
    }
}

/// Reads bytes from the front, and fails where they run out.
pub struct Cursor<'a> {
    pub rest: &'a [u8],
    pub endian: Endian,
}

impl<'a> Cursor<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).context("ends too early")
    }

    pub fn u32(&mut self) -> Result<u32> {
        Ok(self.endian.bits(self.take(4)?) as u32)
    }

    pub fn u64(&mut self) -> Result<u64> {
        Ok(self.endian.bits(self.take(8)?))
    }
}
