use crate::arguments::Check;
use crate::console::{self, percent, significant};
use crate::{Exit, signals};
use anyhow::Result;
use puresine::{LoopCheck, LoopSummary, ModeSummary, Spec};
use std::f64::consts::SQRT_2;

pub fn check(arguments: Check) -> Result<Exit> {
    let spec = super::load_spec(&arguments.spec)?;
    let link = spec.link(spec.open_device()?)?;
    let tripwire = link.clone();
    signals::on_stop(move |reason| tripwire.trip(reason))?;
    let outcome = LoopCheck::for_test(&link, &spec);
    let report = link.report();
    link.close();
    report.settings.iter().for_each(|(name, value)| _ = console::message(format_args!("{name}: {value}")));
    report.warnings.iter().for_each(|warning| _ = console::message(format_args!("warning: {warning}")));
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
    console::result(format_args!("gain       {} {unit} per volt", significant(summary.gain, 4)));
    console::result(format_args!(
        "noise_rms  {} {unit}{}",
        significant(summary.noise_rms, 3),
        share.unwrap_or_default()
    ));
    console::result(format_args!("probe_v    {}", significant(summary.probe_v, 3)));
    for hum in &summary.hum {
        let lines = hum.harmonics.iter().zip(&hum.amplitudes);
        let lines =
            lines.map(|(&k, &peak)| format!("{} at {:.2} Hz", significant(peak, 2), f64::from(k) * hum.mains_hz));
        console::result(format_args!("hum        in {}: {}", hum.channel, lines.collect::<Vec<_>>().join(", ")));
    }
    summary.modes.iter().for_each(print_mode);
    if summary.modes.is_empty() && !spec.responses.is_empty() {
        console::result("\nNo mode was found near the test's frequencies.");
    }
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

fn print_mode(mode: &ModeSummary) {
    console::result(format_args!("\nmode in {}", mode.response));
    for (name, value) in [
        ("frequency_hz", significant(mode.frequency_hz, 6)),
        ("damping_ratio", significant(mode.damping_ratio, 3)),
        ("modal_constant", significant(mode.modal_constant, 3)),
        ("exciter_gain", format!("{} at {:.0}°", significant(mode.exciter_gain, 3), mode.exciter_gain_deg)),
        (
            "exciter_impedance",
            format!("{} at {:.0}°", significant(mode.exciter_impedance, 3), mode.exciter_impedance_deg),
        ),
    ] {
        console::result(format_args!("  {name:18} {value}"));
    }
}
