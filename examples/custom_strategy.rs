//! A strategy of your own: it shapes the force by the response, which no key of a spec can say.
//! Once the response passes 2 mm, the force gets a third harmonic of 5 %.

use puresine::blocks::device::Fault;
use puresine::blocks::dsp::HarmonicCommand;
use puresine::parts::{LoopState, Outbox, Steering};
use puresine::{Segment, Session, Spec};

const THRESHOLD_M: f64 = 0.002;
const THIRD: f64 = 0.05;

/// It owns its state, and says what it wants done through the outbox.
#[derive(Default)]
struct ThirdWhenLarge {
    is_large: bool,
}

impl Steering for ThirdWhenLarge {
    fn follow(
        &mut self,
        segment: &Segment,
        _: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let response_m = segment.channels()[1].amplitude(1);
        if !self.is_large && response_m > THRESHOLD_M {
            self.is_large = true;
            outbox.note(
                "third",
                format!("the response has reached {response_m:.4} m"),
            );
            outbox.send(HarmonicCommand::Target {
                harmonic: 3,
                ratio: THIRD.into(),
            });
        }
        Ok(())
    }
}

fn main() -> puresine::Result<()> {
    let mut spec = Spec::parse(include_str!("specs/settling.toml"))?;
    spec.test.frequencies_hz = Some(vec![8.0, 8.5, 9.0, 9.5]);
    // The spec still asks for a pure sine, so nothing may wait for one or adapt toward it.
    spec.control.adapt_harmonics = Some(false);
    spec.test.hold_periods = Some(300.0);
    let results = Session::new(spec)
        .steering(ThirdWhenLarge::default())
        .run()?;

    for point in &results.points {
        let amplitude = |name, h| point.coefficient(name, h).map_or(f64::NAN, |c| c.amplitude);
        let (response_m, third) = (
            amplitude("x3", 1),
            amplitude("force", 3) / amplitude("force", 1),
        );
        println!(
            "{} Hz: {response_m:.4} m, third harmonic {:.2} %",
            point.frequency_hz,
            100.0 * third
        );
        let wanted = if response_m > THRESHOLD_M { THIRD } else { 0.0 };
        assert!((third - wanted).abs() < 1e-3);
    }
    anyhow::ensure!(
        results.run.outcome.fault.is_none(),
        results.run.outcome.message
    );
    Ok(())
}
