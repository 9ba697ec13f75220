//! Formats that are recognised and not read, and how to convert each.

use anyhow::{Result, bail, ensure};
use puresine_flowgraphs::text::decode;

const AS_WAV: &str = "convert it to WAV, as with `sox FILE out.wav`";
const AS_CSV: &str = "save the waveform as CSV on the oscilloscope";

/// Where a format's mark stands, the mark, the format and the advice.
const FORMATS: [(usize, &[u8], &str, &str); 15] = [
    (
        0,
        b"PK\x03\x04",
        "a workbook or an archive",
        "save the sheet as CSV",
    ),
    (
        0,
        b"\xD0\xCF\x11\xE0",
        "an old workbook, or a Polytec PVD or SVD file",
        "export it as CSV, as ASCII or as a universal file",
    ),
    (0, b"\x1F\x8B", "compressed with gzip", "unpack it"),
    (
        0,
        b"MATLAB 7.3",
        "a MAT file of version 7.3",
        "in MATLAB, write it again with s = load(name); save('new.mat', '-struct', 's', '-v7')",
    ),
    (
        0,
        b"\x89HDF",
        "an HDF5 file",
        "write the channel as CSV or WAV, as with h5py",
    ),
    (
        0,
        b"TDSh",
        "the index of a TDMS file",
        "give the .tdms file beside it",
    ),
    (0, b"fLaC", "a FLAC file", AS_WAV),
    (0, b"OggS", "an Ogg file", AS_WAV),
    (0, b"riff\x2E\x91", "a Wave64 file", AS_WAV),
    (8, b"AIFF", "an AIFF file", AS_WAV),
    (8, b"AIFC", "an AIFF file", AS_WAV),
    (2, b":WFM#", "a Tektronix WFM file", AS_CSV),
    (0, b":WFMP", "a Tektronix ISF file", AS_CSV),
    (0, b"AG10", "a Keysight binary waveform", AS_CSV),
    (0, b"RG01", "a Rigol binary waveform", AS_CSV),
];

pub fn refuse(head: &[u8]) -> Result<()> {
    match FORMATS.iter().find(|format| {
        head.get(format.0..)
            .is_some_and(|head| head.starts_with(format.1))
    }) {
        Some((.., format, advice)) => bail!("is {format}; {advice}"),
        None => Ok(()),
    }
}

pub fn refuse_binary(head: &[u8]) -> Result<()> {
    let controls = decode(head)
        .0
        .chars()
        .filter(|c| c.is_control() && !c.is_whitespace())
        .count();
    ensure!(
        controls <= 4,
        "is binary, and not a WAV, TDMS, MAT or UFF file; export it as one of those, or as CSV"
    );
    Ok(())
}
