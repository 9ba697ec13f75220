use crate::arguments::Check;
use crate::console::{self, significant};
use crate::{Exit, signals};
use anyhow::Result;
use puresine::calibration::{InputCalibration, Loopback};

pub fn calibrate(arguments: Check) -> Result<Exit> {
    let loopback = Loopback::open(&super::load_spec(&arguments.spec)?)?;
    let tripwire = loopback.link().clone();
    signals::on_stop(move |reason| tripwire.trip(reason))?;
    match loopback.measure() {
        Ok(inputs) if arguments.json => console::json(&inputs),
        Ok(inputs) => inputs.iter().for_each(print),
        Err(fault) => {
            console::message(format_args!("Aborted: {fault}"));
            return Ok(Exit::Aborted);
        }
    }
    Ok(Exit::Done)
}

fn print(input: &InputCalibration) {
    console::result(format_args!("# {}, on input {}", input.name, input.channel));
    console::result(format_args!(
        "full_scale_v = {}",
        significant(input.full_scale_v, 5)
    ));
    console::result(format_args!("delay_s = {:.3e}", input.delay_s));
    console::result(format_args!("coupling_hz = {:.3}", input.coupling_hz));
    if let Some(other_hz) = input.other_corner_hz {
        console::result(format_args!(
            "# The loop has a second corner at {other_hz:.3} Hz, which is taken for the output's."
        ));
        console::result(
            "# The two cannot be told apart, so compare them with the card's data sheet.",
        );
    }
    console::result("");
}
