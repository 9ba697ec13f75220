//! Each release's example programs, which must keep compiling as they are.
#![allow(dead_code, reason = "their main functions are compiled, and not run")]
#![allow(
    deprecated,
    reason = "a released name may be deprecated, but must stay"
)]

mod first;
mod second;

use puresine::blocks::device::Fault;
use puresine::blocks::dsp::HarmonicCommand;
use puresine::parts::{LoopState, Outbox, Strategy};
use puresine::{Segment, Session, Spec};

#[test]
fn their_specs_still_parse() {
    for release in ["first", "second"] {
        let folder = format!(
            "{}/tests/released/{release}/specs",
            env!("CARGO_MANIFEST_DIR")
        );
        let files = std::fs::read_dir(folder).unwrap();
        let specs: Vec<_> = files
            .map(|file| puresine::Spec::load(file.unwrap().path()))
            .collect();
        assert!(
            !specs.is_empty() && specs.iter().all(Result::is_ok),
            "{specs:?}"
        );
    }
}

/// It leaves the third harmonic as the only one in control, and notes what the setup then shows.
struct OnlyThird;

impl Strategy for OnlyThird {
    fn follow(
        &mut self,
        _: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        outbox.note("tuned", format!("{:.1}", state.setup.tuned_hz));
        state.setup.harmonics = vec![3];
        outbox.send(HarmonicCommand::Harmonics(vec![3]));
        Ok(())
    }
}

#[test]
fn a_released_strategy_still_reads_and_writes_the_state() {
    let mut spec = Spec::parse(include_str!("../../examples/specs/settling.toml")).unwrap();
    spec.test.frequencies_hz = Some(vec![8.0, 8.5]);
    spec.test.hold_periods = Some(40.0);
    let results = Session::new(spec).strategy(OnlyThird).run().unwrap();
    assert_eq!(results.points[1].harmonics, [3]);
    let mut events = results.run.events.iter();
    assert_eq!(
        events.rfind(|event| event.kind == "tuned").unwrap().message,
        "8.5"
    );
}
