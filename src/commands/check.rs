use crate::arguments::Check;
use crate::console::{self, percent, significant};
use crate::{Exit, signals};
use anyhow::Result;
use puresine_flowgraphs::{LoopCheck, LoopSummary, Spec};
use std::f64::consts::SQRT_2;

pub fn check(arguments: Check) -> Result<Exit> {
    let spec = super::load_spec(&arguments.spec)?;
    let link = spec.link(spec.open_device()?)?;
    let tripwire = link.clone();
    signals::on_stop(move |reason| tripwire.trip(reason))?;
    let outcome = LoopCheck::run(&link, spec.band());
    link.close();
    let verdict = outcome.and_then(|check| {
        if arguments.json {
            console::json(&check.summary);
        } else {
            print(&spec, &check.summary);
        }
        check.check_reach(spec.limits.drive_v)
    });
    Ok(verdict.map_or_else(
        |fault| {
            console::message(format_args!("Aborted: {fault}"));
            Exit::Aborted
        },
        |()| Exit::Done,
    ))
}

fn print(spec: &Spec, summary: &LoopSummary) {
    let unit = spec.excitation.quantity().unit();
    let share = (spec.controlled_channel() == 0)
        .then(|| format!(", {} of the level", percent(SQRT_2 * summary.noise_rms / spec.band().level)));
    console::result(format_args!(
        "latency_s  {} ({} frames)",
        significant(summary.latency_s, 4),
        summary.latency_frames
    ));
    console::result(format_args!("polarity   {}", summary.polarity));
    console::result(format_args!("gain       {} {unit} a volt", significant(summary.gain, 4)));
    console::result(format_args!(
        "noise_rms  {} {unit}{}",
        significant(summary.noise_rms, 3),
        share.unwrap_or_default()
    ));
    console::result(format_args!("probe_v    {}", significant(summary.probe_v, 3)));
    console::result("\nfrequency_hz        gain  phase_deg");
    for line in summary.response.iter().step_by(4) {
        console::result(format_args!(
            "{:12.2} {:>11} {:10.1}",
            line.frequency_hz,
            significant(line.gain, 4),
            line.phase_deg
        ));
    }
}
