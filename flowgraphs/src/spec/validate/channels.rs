use super::*;
use crate::spec::{ChannelSpec, DeviceKind};
use std::collections::BTreeSet;

const MAX_RESPONSES: usize = 64;

pub(super) fn check(spec: &Spec) -> Checked {
    list(
        "responses",
        Some(&spec.responses),
        0..=MAX_RESPONSES,
        |_, _| Ok(()),
    )?;
    let (mut names, mut numbers) = (BTreeSet::from(["drive".to_owned()]), BTreeSet::new());
    let mut inputs = BTreeSet::new();
    for (index, channel) in spec.channels().enumerate() {
        let table = Spec::channel_table(index);
        check_keys(spec, channel, &table, index > 0)?;
        check_values(channel, &table)?;
        let (name, key) = (channel.name(), format!("{table}.name"));
        let printable = (1..=64).contains(&name.chars().count())
            && name.trim() == name
            && !name.contains(char::is_control);
        ensure(&key, printable, || {
            "must have 1 to 64 printable characters, and no space at either end".into()
        })?;
        ensure(&key, names.insert(name.to_lowercase()), || {
            format!("`{name}` is already the name of another channel, or of the drive")
        })?;
        let key = format!(
            "{table}.{}",
            if channel.channels.is_some() {
                "channels"
            } else {
                "channel"
            }
        );
        for number in channel.sensors().into_iter().filter_map(|sensor| sensor.0) {
            within(&key, number as f64, 1.0..=1024.0)?;
            ensure(&key, numbers.insert(number), || {
                format!("input {number} is used twice")
            })?;
        }
        if let Some(input) = &channel.input {
            ensure(
                &format!("{table}.input"),
                inputs.insert(input.to_lowercase()),
                || format!("`{input}` is used twice"),
            )?;
        }
        let is_motion = channel.quantity().derivative().is_some();
        let converts = channel
            .report_as
            .is_none_or(|wanted| is_motion && wanted.derivative().is_some());
        ensure(&format!("{table}.report_as"), converts, || {
            "converts only between displacement, velocity and acceleration".into()
        })?;
        let has_base = channel.relative_to_base != Some(true)
            || (is_motion && spec.excitation.quantity().derivative().is_some());
        ensure(&format!("{table}.relative_to_base"), has_base, || {
            "needs a response and an excitation that are both motions".into()
        })?;
    }
    Ok(())
}

fn check_keys(spec: &Spec, channel: &ChannelSpec, table: &str, is_response: bool) -> Checked {
    let mut optional = vec![
        "name",
        "quantity",
        "level",
        "warn_peak",
        "abort_peak",
        "sensitivity",
        "full_scale_v",
        "delay_s",
        "coupling_hz",
        "node",
        "direction",
    ];
    optional.extend(match spec.device.kind {
        DeviceKind::Virtual => &["at", "noise_rms", "hum_peak"][..],
        DeviceKind::Audio => &[],
        DeviceKind::Soapy => &["gain_db", "antenna"],
        DeviceKind::Daqmx => &["iepe_ma"],
    });
    let mut needed = Vec::new();
    if is_response {
        needed.extend(["name", "quantity"]);
        optional.extend([
            "relative_to_base",
            "report_as",
            "notch_level",
            "notch_breakpoints",
            "at_drive_point",
            "weight",
        ]);
    }
    let there = format!("here, {}", with_kind(spec.device.kind));
    // NI's inputs have names, and know their ranges.
    if spec.device.kind == DeviceKind::Daqmx {
        needed.extend(["input", "sensitivity"]);
        return keys(table, channel, &needed, &optional, &there);
    }
    optional.extend(["channel", "channels", "full_scale", "full_scales"]);
    if spec.device.kind != DeviceKind::Virtual {
        needed.push(if channel.channels.is_some() {
            "channels"
        } else {
            "channel"
        });
    }
    if channel.sensitivity.is_some() || channel.full_scale_v.is_some() {
        needed.extend(["sensitivity", "full_scale_v"]);
        let is_alone = channel.full_scale.is_none() && channel.full_scales.is_none();
        ensure(&format!("{table}.sensitivity"), is_alone, || {
            "takes the place of full_scale, so give only one of them".into()
        })?;
    } else if spec.device.kind != DeviceKind::Virtual {
        needed.push(if channel.full_scales.is_some() {
            "full_scales"
        } else {
            "full_scale"
        });
    }
    keys(table, channel, &needed, &optional, &there)?;
    let both = || "give either one value or a list".into();
    ensure(
        &format!("{table}.channels"),
        channel.channel.is_none() || channel.channels.is_none(),
        both,
    )?;
    ensure(
        &format!("{table}.full_scales"),
        channel.full_scale.is_none() || channel.full_scales.is_none(),
        both,
    )
}

fn check_values(channel: &ChannelSpec, table: &str) -> Checked {
    let key = |name: &str| format!("{table}.{name}");
    list(
        &key("channels"),
        channel.channels.as_ref(),
        1..=16,
        |_, _| Ok(()),
    )?;
    let sensors = channel.sensors().len();
    list(
        &key("full_scales"),
        channel.full_scales.as_ref(),
        sensors..=sensors,
        |key, &scale| positive(key, scale),
    )?;
    for (name, value) in [
        ("level", channel.level),
        ("full_scale", channel.full_scale),
        ("full_scale_v", channel.full_scale_v),
        ("warn_peak", channel.warn_peak),
        ("abort_peak", channel.abort_peak),
        ("notch_level", channel.notch_level),
    ] {
        positive(&key(name), value)?;
    }
    if let Some(text) = &channel.sensitivity {
        let (volts, unit) = crate::spec::unit::sensitivity(text)
            .map_err(|problem| SpecError::new(key("sensitivity"), problem))?;
        positive(&key("sensitivity"), volts)?;
        ensure(
            &key("sensitivity"),
            unit.quantity == channel.quantity(),
            || {
                format!(
                    "is per {}, and the channel's quantity is in {}",
                    unit.symbol,
                    channel.quantity().unit()
                )
            },
        )?;
    }
    ensure(
        &key("notch_level"),
        channel.notch_level.is_none() || channel.notch_breakpoints.is_none(),
        || "is given twice".into(),
    )?;
    within(
        &key("node"),
        channel.node.map(f64::from),
        1.0..=99_999_999.0,
    )?;
    ensure(
        &key("direction"),
        channel.direction.is_none() || channel.direction_code().is_some(),
        || {
            "must be an axis with its sign, such as \"+Z\" or \"-X\", or a rotation such as \"+RZ\""
                .into()
        },
    )?;
    within(&key("iepe_ma"), channel.iepe_ma, 0.0..=20.0)?;
    within(&key("delay_s"), channel.delay_s, -0.1..=0.1)?;
    within(&key("coupling_hz"), channel.coupling_hz, 0.0..=1000.0)?;
    not_negative(&key("noise_rms"), channel.noise_rms)?;
    not_negative(&key("hum_peak"), channel.hum_peak)?;
    finite(&key("gain_db"), channel.gain_db)
}

impl Spec {
    pub(in crate::spec) fn channel_table(index: usize) -> String {
        index
            .checked_sub(1)
            .map_or("excitation".into(), |response| {
                format!("responses[{response}]")
            })
    }
}
