//! Opens and tunes the device that a configuration asks for.

use super::{SoapyConfig, SoapyPort};
use crate::device::{Fault, FaultKind, Listing};
use crate::dsp::internal::{positive, require};
use soapysdr::Direction::{self, Rx, Tx};
use soapysdr::{Device, Range};

fn setup(cause: String) -> Fault {
    Fault::new(FaultKind::Setup, cause)
}

pub(super) fn refusal(error: soapysdr::Error) -> Fault {
    setup(format!(
        "SoapySDR cannot open the device: {}",
        error.message
    ))
}

pub(super) fn configure(config: &SoapyConfig) -> Result<Device, Fault> {
    positive("sample_rate_hz", config.sample_rate_hz)?;
    require(
        "lead_s",
        config.lead_s,
        config.lead_s > 0.0 && config.lead_s <= 0.5,
        "positive and at most 0.5",
    )?;
    require(
        "decimation",
        config.decimation as f64,
        (1..=100_000).contains(&config.decimation),
        "from 1 to 100000",
    )?;
    require(
        "inputs",
        config.inputs.len() as f64,
        !config.inputs.is_empty(),
        "at least one",
    )?;
    let args = config.args.as_str();
    if args.contains('\0') {
        return Err(setup("args must not hold a NUL character".into()));
    }
    let receive_only = || {
        setup(format!(
            "`{args}` only receives, so it cannot drive a shaker; for a sound card use kind = \"audio\""
        ))
    };
    if soapysdr::Args::from(args).get("driver") == Some("audio") {
        return Err(receive_only());
    }
    let device = Device::new(args).map_err(refusal)?;
    if device.num_channels(Tx).map_err(refusal)? == 0 {
        return Err(receive_only());
    }
    // The N2x0 and the USRP2 have one receive channel until both of the board's inputs are mapped.
    let is_n2x0 = device
        .hardware_key()
        .is_ok_and(|key| key.starts_with("N2") || key.starts_with("USRP2"));
    if is_n2x0
        && !args.contains("rx_subdev")
        && config.inputs.iter().any(|input| input.port.channel == 2)
    {
        device
            .set_frontend_mapping(Rx, "A:A A:B")
            .map_err(refusal)?;
    }
    tune(&device, Tx, &config.drive, config.sample_rate_hz)?;
    config
        .inputs
        .iter()
        .try_for_each(|input| tune(&device, Rx, input, config.sample_rate_hz))?;
    Ok(device)
}

fn tune(device: &Device, direction: Direction, wanted: &SoapyPort, rate: f64) -> Result<(), Fault> {
    let (number, channel) = (wanted.port.channel, wanted.port.channel - 1);
    let lacks = |what: String, offers: String| {
        setup(format!("the device has no {what}; it offers {offers}"))
    };
    let name = format!("{} channel {number}", word(direction));
    if channel >= device.num_channels(direction).map_err(refusal)? {
        return Err(lacks(name, describe(device, direction)));
    }
    if !device.full_duplex(direction, channel).map_err(refusal)? {
        return Err(setup(format!(
            "{name} is half duplex, and the loop must send and receive at once"
        )));
    }
    let set = device
        .set_sample_rate(direction, channel, rate)
        .and_then(|()| device.sample_rate(direction, channel));
    let ranges = device
        .get_sample_rate_range(direction, channel)
        .unwrap_or_default();
    if !set.is_ok_and(|actual| (actual / rate - 1.0).abs() < 1e-7)
        || !(ranges.is_empty() || ranges.iter().any(|range| holds(range, rate)))
    {
        return Err(lacks(
            format!("rate of {rate} Hz on {name}"),
            describe(device, direction),
        ));
    }
    // On an X3x0, both channels of an LFRX board start as the pair "AB", whose real part is connector A.
    let antennas = device.antennas(direction, channel).unwrap_or_default();
    let is_paired = direction == Rx
        && ["A", "B", "AB"]
            .iter()
            .all(|mode| antennas.iter().any(|antenna| antenna == mode));
    if let Some(antenna) = &wanted
        .antenna
        .clone()
        .or(is_paired.then(|| ["A", "B"][channel % 2].into()))
    {
        if !antennas.contains(antenna) {
            return Err(lacks(
                format!("antenna `{antenna}` on {name}"),
                antennas.join(", "),
            ));
        }
        device
            .set_antenna(direction, channel, antenna.as_str())
            .map_err(refusal)?;
    }
    // Automatic gain would spoil the calibration, and offset removal the low frequencies.
    if device.has_gain_mode(direction, channel).unwrap_or(false) {
        device
            .set_gain_mode(direction, channel, false)
            .map_err(refusal)?;
    }
    if device
        .has_dc_offset_mode(direction, channel)
        .unwrap_or(false)
    {
        device
            .set_dc_offset_mode(direction, channel, false)
            .map_err(refusal)?;
    }
    if let Some(gain) = wanted.gain_db {
        let range = device.gain_range(direction, channel).map_err(refusal)?;
        if !holds(&range, gain) {
            return Err(lacks(
                format!("gain of {gain} dB on {name}"),
                format!("{} dB", span(&range)),
            ));
        }
        device.set_gain(direction, channel, gain).map_err(refusal)?;
    }
    let tuned = device
        .set_frequency(direction, channel, 0.0, ())
        .and_then(|()| device.frequency(direction, channel));
    match tuned.map_err(refusal)? {
        hz if hz.abs() < 1e-3 => Ok(()),
        hz => Err(setup(format!(
            "{name} tunes no lower than {hz} Hz, and a shaker needs a DC-coupled converter"
        ))),
    }
}

fn word(direction: Direction) -> &'static str {
    if direction == Tx {
        "transmit"
    } else {
        "receive"
    }
}

fn holds(range: &Range, value: f64) -> bool {
    let slack = 1e-7 * value.abs();
    (range.minimum - slack..=range.maximum + slack).contains(&value)
}

fn span(range: &Range) -> String {
    if range.minimum == range.maximum {
        range.minimum.to_string()
    } else {
        format!("{} to {}", range.minimum, range.maximum)
    }
}

fn describe(device: &Device, direction: Direction) -> String {
    match device.num_channels(direction).unwrap_or(0) {
        0 => format!("no {} channels", word(direction)),
        channels => {
            let rates: Vec<_> = device
                .get_sample_rate_range(direction, 0)
                .unwrap_or_default()
                .iter()
                .map(span)
                .collect();
            format!(
                "{channels} {} channels at {} Hz",
                word(direction),
                rates.join(", ")
            )
        }
    }
}

/// Every device that SoapySDR's modules find.
pub fn list() -> Vec<Listing> {
    let listing = |args: soapysdr::Args| Listing {
        keys: format!("kind = \"soapy\", args = {:?}", args.to_string()),
        offers: match Device::new(args) {
            Ok(device) => format!("{}; {}", describe(&device, Tx), describe(&device, Rx)),
            Err(error) => format!("cannot be opened: {}", error.message),
        },
    };
    soapysdr::enumerate("")
        .unwrap_or_default()
        .into_iter()
        .map(listing)
        .collect()
}
