//! NI's status codes in a test engineer's words.

use super::library::Error;
use crate::device::{Fault, FaultKind};

impl Error {
    /// The output has stopped on the last sample that was written.
    pub fn is_underflow(&self) -> bool {
        matches!(self.code, -200_290 | -200_621 | -200_018 | -200_016)
    }

    fn meaning(&self) -> &'static str {
        match self.code {
            _ if self.is_underflow() => {
                "the output ran dry, so raise lead_ms or close other programs"
            }
            -200_279 | -200_361 => "the inputs were not read in time, and samples are lost",
            -200_284 => "the inputs have stopped delivering samples",
            -200_292 => "the output has stopped taking samples",
            -200_452 | -200_077 => {
                "the device lacks a setting that the spec asks for, such as iepe_ma"
            }
            -50_103 => "another program is using the device",
            -200_220 => "there is no such device; `puresine devices` lists them",
            -200_170 => "there is no such channel; `puresine devices` lists them",
            -89_136 => {
                "the output cannot start with the inputs, so both must be in one card or chassis"
            }
            -88_709 | -88_708 | -88_705 => "the device was unplugged or reset",
            _ => "the driver has failed",
        }
    }

    pub fn fault(&self, kind: FaultKind) -> Fault {
        let (meaning, code, text) = (self.meaning(), self.code, self.text.trim_end_matches('.'));
        Fault::new(kind, format!("{meaning} (NI-DAQmx error {code}: {text})"))
    }

    pub fn refusal(self) -> Fault {
        self.fault(FaultKind::Setup)
    }
}
