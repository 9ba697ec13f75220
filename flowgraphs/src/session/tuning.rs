use super::{Session, SetupError};
use crate::results::Results;
use crate::shipped::{Tuner, Tuning};
use crate::spec::SpecError;

/// Tunes the session's spec on its device. The points are those of the verification, and the
/// tuning is `None` if the session was aborted.
pub fn tune(mut session: Session) -> Result<(Results, Option<Tuning>), SetupError> {
    session.spec.validate()?;
    let tuner = Tuner::new(&mut session.spec);
    if session.spec.harmonics().is_empty() {
        return Err(SpecError::new("device.sample_rate_hz", "is too low for any harmonic").into());
    }
    let found = tuner.found();
    Ok((session.procedure(tuner).run()?, found.get().cloned()))
}
