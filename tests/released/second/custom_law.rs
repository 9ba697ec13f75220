//! A harmonic control law of your own: an integrator whose drive has a greatest speed.

use puresine::blocks::Complex64;
use puresine::blocks::dsp::{ControlLaw, Feedback};
use puresine::{Session, Spec};

struct SlewLimited {
    /// The error dies down at this rate, in 1/s, once it is small.
    rate: f64,
    most_v_per_s: f64,
}

impl ControlLaw for SlewLimited {
    fn change(&mut self, now: &Feedback) -> Complex64 {
        let speed = self.rate * now.error_v;
        speed * (self.most_v_per_s / speed.norm()).min(1.0) * now.sample_s
    }
}

/// The test, with every protection of a session in force.
pub fn session(spec: Spec) -> Session {
    Session::new(spec).harmonic_law(SlewLimited {
        rate: 1.0,
        most_v_per_s: 0.1,
    })
}

fn main() -> puresine::Result<()> {
    let mut spec = Spec::parse(include_str!("specs/settling.toml"))?;
    spec.test.frequencies_hz = Some(vec![9.0, 9.5, 10.0]);
    let results = session(spec).run()?;
    for point in &results.points {
        let percent = 100.0 * point.distortion;
        println!(
            "{} Hz: {}, distortion {percent:.3} % after {:.0} periods",
            point.frequency_hz, point.status, point.periods
        );
    }
    anyhow::ensure!(
        results.run.outcome.state == puresine::results::State::Done,
        results.run.outcome.message
    );
    Ok(())
}
