use crate::dsp::ControlLaw;
use std::sync::{Mutex, PoisonError};

/// A user's law inside a block.
pub(super) struct UserLaw {
    /// Never locked: it lets the block be `Sync` with a law that is only `Send`.
    law: Mutex<Box<dyn ControlLaw>>,
    volts_per_unit: f64,
}

impl UserLaw {
    pub fn new(law: Box<dyn ControlLaw>, volts_per_unit: f64) -> Self {
        Self {
            law: Mutex::new(law),
            volts_per_unit,
        }
    }

    /// The law and its scale, as the algorithms take them.
    pub fn parts(&mut self) -> (&mut dyn ControlLaw, f64) {
        let law = self.law.get_mut().unwrap_or_else(PoisonError::into_inner);
        (&mut **law, self.volts_per_unit)
    }
}
