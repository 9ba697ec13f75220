use crate::arguments::Check;
use crate::console::{self, percent, significant};
use crate::{Exit, signals};
use anyhow::Result;
use puresine::spec::{Quantity, Unit};
use puresine::{LoopCheck, LoopSummary, ModeSummary, Spec};
use std::f64::consts::SQRT_2;

pub fn check(arguments: Check) -> Result<Exit> {
    let spec = super::load_spec(&arguments.spec)?;
    if !arguments.json {
        print_extent(&spec);
    }
    let link = spec.link(spec.open_device()?)?;
    let tripwire = link.clone();
    signals::on_stop(move |reason| tripwire.trip(reason))?;
    let outcome = LoopCheck::for_test(&link, &spec);
    let report = link.report();
    link.close();
    report
        .settings
        .iter()
        .for_each(|(name, value)| _ = console::message(format_args!("{name}: {value}")));
    report
        .warnings
        .iter()
        .for_each(|warning| _ = console::message(format_args!("warning: {warning}")));
    let verdict = outcome.and_then(|check| {
        if arguments.json {
            console::json(&to_json(&spec, &check));
        } else {
            print(&spec, &check.summary);
        }
        [check.rate_warning(&spec), check.mode_warning(&spec)]
            .iter()
            .flatten()
            .for_each(|warning| _ = console::message(format_args!("warning: {warning}")));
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

const EXTREMES: [(&str, &str, Quantity); 4] = [
    ("displacement", "displacement_m", Quantity::Displacement),
    ("velocity", "velocity_m_per_s", Quantity::Velocity),
    (
        "acceleration",
        "acceleration_m_per_s2",
        Quantity::Acceleration,
    ),
    ("force", "force_n", Quantity::Force),
];

fn print_extent(spec: &Spec) {
    let (extent, channel) = (spec.extent(), spec.controlled_channel());
    console::result(match extent.duration_s {
        Some(seconds) => format!(
            "duration   {} s ({}:{:02}:{:02}), and the time to settle",
            significant(seconds, 4),
            seconds as u64 / 3600,
            seconds as u64 / 60 % 60,
            seconds as u64 % 60
        ),
        None => "duration   as long as each point takes to settle".into(),
    });
    for (name, _, quantity) in EXTREMES {
        let (Some((peak, hz)), Unit { symbol, size, .. }) = (
            extent.greatest(quantity),
            spec.display_unit(channel, quantity),
        ) else {
            continue;
        };
        let stroke = if quantity == Quantity::Displacement {
            format!(" ({} {symbol} pk-pk)", significant(2.0 * peak / size, 4))
        } else {
            String::new()
        };
        console::result(format_args!(
            "greatest {name} of {}: {} {symbol} peak{stroke}, at {} Hz",
            spec.channel(channel).name(),
            significant(peak / size, 4),
            significant(hz, 4)
        ));
    }
    console::result("");
}

fn to_json(spec: &Spec, check: &LoopCheck) -> serde_json::Value {
    let (mut json, extent) = (serde_json::json!(check.summary), spec.extent());
    json["duration_s"] = extent.duration_s.into();
    for (_, key, quantity) in EXTREMES {
        json[format!("greatest_{key}")] =
            extent.greatest(quantity).map(|greatest| greatest.0).into();
    }
    json["rate_warning"] = check.rate_warning(spec).into();
    json
}

fn print(spec: &Spec, summary: &LoopSummary) {
    let unit = spec.excitation.quantity().unit();
    let share = (spec.controlled_channel() == 0).then(|| {
        format!(
            ", {} of the level",
            percent(SQRT_2 * summary.noise_rms / spec.band().level)
        )
    });
    console::result(format_args!(
        "latency_s  {} ({} frames)",
        significant(summary.latency_s, 4),
        summary.latency_frames
    ));
    console::result(format_args!("polarity   {}", summary.polarity));
    console::result(format_args!(
        "gain       {} {unit} per volt",
        significant(summary.gain, 4)
    ));
    console::result(format_args!(
        "noise_rms  {} {unit}{}",
        significant(summary.noise_rms, 3),
        share.unwrap_or_default()
    ));
    console::result(format_args!(
        "probe_v    {}",
        significant(summary.probe_v, 3)
    ));
    for hum in &summary.hum {
        let lines = hum.harmonics.iter().zip(&hum.amplitudes);
        let lines = lines.map(|(&k, &peak)| {
            format!(
                "{} at {:.2} Hz",
                significant(peak, 2),
                f64::from(k) * hum.mains_hz
            )
        });
        console::result(format_args!(
            "hum        in {}: {}",
            hum.channel,
            lines.collect::<Vec<_>>().join(", ")
        ));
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
        (
            "exciter_gain",
            format!(
                "{} at {:.0}°",
                significant(mode.exciter_gain, 3),
                mode.exciter_gain_deg
            ),
        ),
        (
            "exciter_impedance",
            format!(
                "{} at {:.0}°",
                significant(mode.exciter_impedance, 3),
                mode.exciter_impedance_deg
            ),
        ),
    ] {
        console::result(format_args!("  {name:18} {value}"));
    }
}
