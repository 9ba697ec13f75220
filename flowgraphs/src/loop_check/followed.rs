//! The mode that a test under phase control follows, and whether it is the one that was meant.

use super::LoopCheck;
use crate::rig_model::Mode;
use crate::spec::Spec;
use puresine_blocks::dsp::RigMode;

/// A mode is near within this factor.
const NEAR: f64 = 4.0 / 3.0;
/// A sensor is near a mode's node if the peak is below this share of all else that it shows there.
const NEAR_NODE: f64 = 0.3;
/// `start_hz` cannot mean a mode that lies this many times as far from it as another does.
const NOT_MEANT: f64 = 2.0;
/// It is taken to be no more exact than this share.
const START_DOUBT: f64 = 0.015;

/// The mode that is followed, and the rig's nearest to where the search began.
struct Choice<'a> {
    followed: &'a Mode,
    followed_hz: f64,
    nearest: &'a RigMode,
    start_hz: f64,
}

impl Choice<'_> {
    fn is_mistaken(&self) -> bool {
        let distance = |hz: f64| (hz / self.start_hz).ln().abs();
        let nearest = distance(self.nearest.frequency_hz());
        distance(self.followed_hz) > NOT_MEANT * nearest.max(START_DOUBT)
    }
}

impl LoopCheck {
    /// The mode nearest `hz`, if it is within a third of that.
    pub fn resonance_near(&self, hz: f64) -> Option<&Mode> {
        let distance = |mode: &Mode| (mode.model.frequency_hz() / hz).ln().abs();
        let near = self.modes.iter().filter(|mode| distance(mode) <= NEAR.ln());
        near.min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }

    /// What is known of why there is no [resonance near](Self::resonance_near) `hz`.
    pub(crate) fn why_no_resonance(&self, spec: &Spec, hz: f64) -> String {
        let lack = format!("the loop check found no resonance within a third of {hz:.4} Hz");
        let distance = |mode_hz: f64| (mode_hz / hz).ln().abs();
        let all = self.summary.modes.iter().map(|mode| mode.frequency_hz);
        let nearest = all.min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        match (nearest, &spec.test.response) {
            (Some(mode_hz), Some(name)) if distance(mode_hz) <= NEAR.ln() => {
                format!("{lack} in `{name}`, which does not show the rig's mode at {mode_hz:.2} Hz")
            }
            (Some(mode_hz), _) => format!("{lack}; the nearest is at {mode_hz:.2} Hz"),
            (None, _) => lack,
        }
    }

    fn choice(&self, spec: &Spec) -> Option<Choice<'_>> {
        let named_hz = spec.test.start_hz.or(spec.test.frequency_hz);
        let start_hz = named_hz.filter(|_| spec.is_phase_locked())?;
        let start_hz = start_hz * spec.resonant_harmonic() as f64;
        let (followed, modes) = (self.resonance_near(start_hz)?, self.model.as_ref()?.modes());
        let distance = |mode: &&RigMode| (mode.frequency_hz() / start_hz).ln().abs();
        Some(Choice {
            followed,
            followed_hz: modes.get(followed.index)?.frequency_hz(),
            nearest: (modes.iter()).min_by(|a, b| distance(a).total_cmp(&distance(b)))?,
            start_hz,
        })
    }

    /// The mode that is followed only because the response does not show the one at `start_hz`.
    pub(crate) fn mistaken_mode(&self, spec: &Spec) -> Option<usize> {
        let choice = self.choice(spec).filter(Choice::is_mistaken)?;
        Some(choice.followed.index)
    }

    /// A warning, if the response of a test under phase control lies on or near its mode's node.
    pub fn mode_warning(&self, spec: &Spec) -> Option<String> {
        let (choice, rig) = (self.choice(spec)?, self.model.as_ref()?);
        let (channel, nearest_hz) = (choice.followed.channel, choice.nearest.frequency_hz());
        let peak = choice.nearest.transfer(channel, nearest_hz);
        let others = rig.transfer(channel, nearest_hz) - peak;
        let follows = format!("the test follows the one at {:.2} Hz", choice.followed_hz);
        let outcome = if choice.is_mistaken() {
            format!("{follows} and marks its points; move the sensor, or put start_hz there")
        } else if nearest_hz != choice.followed_hz {
            follows
        } else if peak.norm() < NEAR_NODE * others.norm() {
            "its damping may be far off".into()
        } else {
            return None;
        };
        let name = spec.channel(channel).name();
        Some(format!(
            "`{name}` hardly shows the mode at {nearest_hz:.2} Hz, so {outcome}"
        ))
    }
}
