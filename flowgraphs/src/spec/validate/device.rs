use super::*;
use crate::spec::{
    AmplifierMode, AmplifierSpec, DeviceKind, ExciterSpec, NonlinearityKind, NonlinearitySpec,
    StructureSpec,
};

const MAX_MODES: usize = 255;

pub(super) fn check(spec: &Spec) -> Checked {
    let (device, drive, there) = (&spec.device, &spec.drive, with_kind(spec.device.kind));
    let (needed, optional, drive_keys, highest_rate): (&[&str], &[&str], &[&str], _) =
        match device.kind {
            DeviceKind::Virtual => (
                &["exciter", "structure"],
                &[
                    "latency_ms",
                    "seed",
                    "bits",
                    "ac_coupling_hz",
                    "polarity",
                    "amplifier",
                    "mains_hz",
                ],
                &["channel", "full_scale_v"],
                1e6,
            ),
            DeviceKind::Audio => (
                &[],
                &[
                    "host",
                    "name",
                    "input_device",
                    "output_device",
                    "buffer_frames",
                    "sample_format",
                ],
                &["channel"],
                1e6,
            ),
            DeviceKind::Soapy => (
                &["args"],
                &["decimation", "lead_ms", "timestamps"],
                &["channel", "gain_db", "antenna"],
                1e8,
            ),
            DeviceKind::Daqmx => (&["output"], &["decimation", "lead_ms", "iepe_ma"], &[], 1e6),
        };
    keys(
        "device",
        device,
        &[&["kind", "sample_rate_hz"], needed].concat(),
        optional,
        &there,
    )?;
    keys(
        "drive",
        drive,
        if matches!(device.kind, DeviceKind::Virtual | DeviceKind::Daqmx) {
            &[]
        } else {
            &["full_scale_v"]
        },
        drive_keys,
        &there,
    )?;
    within(
        "device.sample_rate_hz",
        device.sample_rate_hz,
        10.0..=highest_rate,
    )?;
    let whole = device.kind.is_decimated() || device.sample_rate_hz.fract() == 0.0;
    ensure("device.sample_rate_hz", whole, || {
        "must be a whole number".into()
    })?;
    within("device.latency_ms", device.latency_ms, 0.0..=1000.0)?;
    within("device.bits", device.bits.map(f64::from), 2.0..=32.0)?;
    let scaled = drive.full_scale_v.is_some()
        || spec
            .channels()
            .any(|channel| channel.sensors().iter().any(|sensor| sensor.1.is_some()));
    ensure("device.bits", device.bits.is_none() || scaled, || {
        "needs a full_scale on a channel, or drive.full_scale_v".into()
    })?;
    within(
        "device.ac_coupling_hz",
        device.ac_coupling_hz,
        1e-3..=device.sample_rate_hz / 4.0,
    )?;
    number(
        "device.polarity",
        device.polarity,
        |sign| sign.abs() == 1.0,
        "1 or -1",
    )?;
    within(
        "device.buffer_frames",
        device.buffer_frames.map(f64::from),
        8.0..=16384.0,
    )?;
    within(
        "device.decimation",
        device.decimation.map(|factor| factor as f64),
        (device.sample_rate_hz / 1e6).ceil()..=1e5,
    )?;
    within("device.iepe_ma", device.iepe_ma, 0.0..=20.0)?;
    within("device.lead_ms", device.lead_ms, 1.0..=500.0)?;
    within(
        "drive.channel",
        drive.channel.map(|number| number as f64),
        1.0..=1024.0,
    )?;
    positive("drive.full_scale_v", drive.full_scale_v)?;
    finite("drive.gain_db", drive.gain_db)?;
    within("device.mains_hz", device.mains_hz, 10.0..=1000.0)?;
    device.amplifier.iter().try_for_each(amplifier)?;
    device.exciter.iter().try_for_each(exciter)?;
    device.structure.iter().try_for_each(structure)
}

fn amplifier(amplifier: &AmplifierSpec) -> Checked {
    let lags = amplifier.lag_s.is_none() || amplifier.mode == Some(AmplifierMode::Current);
    ensure("device.amplifier.lag_s", lags, || {
        "has no use unless mode = \"current\"".into()
    })?;
    positive("device.amplifier.gain", amplifier.gain)?;
    within("device.amplifier.lag_s", amplifier.lag_s, 0.0..=1.0)?;
    not_negative("device.amplifier.crossover_v", amplifier.crossover_v)
}

fn exciter(exciter: &ExciterSpec) -> Checked {
    positive("device.exciter.mass_kg", exciter.mass_kg)?;
    positive("device.exciter.resistance_ohm", exciter.resistance_ohm)?;
    positive(
        "device.exciter.force_constant_n_per_a",
        exciter.force_constant_n_per_a,
    )?;
    positive("device.exciter.frequency_hz", exciter.frequency_hz)?;
    not_negative("device.exciter.inductance_h", exciter.inductance_h)?;
    positive("device.exciter.stinger_n_per_m", exciter.stinger_n_per_m)?;
    not_negative("device.exciter.damping_ratio", exciter.damping_ratio)
}

fn structure(structure: &StructureSpec) -> Checked {
    let key = |name: &str| format!("device.structure.{name}");
    let modes = structure.frequencies_hz.len()..=structure.frequencies_hz.len();
    list(
        &key("frequencies_hz"),
        Some(&structure.frequencies_hz),
        1..=MAX_MODES,
        |key, &hz| positive(key, hz),
    )?;
    list(
        &key("damping_ratios"),
        Some(&structure.damping_ratios),
        modes.clone(),
        |key, &ratio| positive(key, ratio),
    )?;
    list(
        &key("participation_factors"),
        structure.participation_factors.as_ref(),
        modes.clone(),
        |key, &factor| finite(key, factor),
    )?;
    ensure(&key("shapes"), structure.shapes.len() <= 1000, || {
        "must name at most 1000 points".into()
    })?;
    for (name, shape) in &structure.shapes {
        list(
            &key(&format!("shapes.{name}")),
            Some(shape),
            modes.clone(),
            |key, &value| finite(key, value),
        )?;
    }
    within(&key("drift_per_s"), structure.drift_per_s, -0.1..=0.1)?;
    let mounted_once = structure.drive_point.is_some() != structure.participation_factors.is_some();
    ensure(&key("drive_point"), mounted_once, || {
        "give either this, for a stinger, or participation_factors, for base excitation".into()
    })?;
    list(
        &key("nonlinearities"),
        Some(&structure.nonlinearities),
        0..=256,
        nonlinearity,
    )
}

fn nonlinearity(table: &str, element: &NonlinearitySpec) -> Checked {
    let key = |name: &str| format!("{table}.{name}");
    let needed: &[&str] = match element.kind {
        NonlinearityKind::Friction => &["slip_force"],
        NonlinearityKind::Contact => &["gap"],
        NonlinearityKind::CubicSpring | NonlinearityKind::QuadraticSpring => &[],
    };
    keys(
        table,
        element,
        needed,
        &["kind", "at", "stiffness"],
        &with_kind(element.kind),
    )?;
    positive(&key("slip_force"), element.slip_force)?;
    not_negative(&key("gap"), element.gap)?;
    // Only a smooth spring can soften.
    if needed.is_empty() {
        finite(&key("stiffness"), element.stiffness)
    } else {
        positive(&key("stiffness"), element.stiffness)
    }
}
