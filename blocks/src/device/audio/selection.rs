//! Finds the host, the devices and the stream settings that a configuration asks for.

use super::callbacks::FORMATS;
use super::{AudioConfig, naming, refusal};
use crate::device::{Fault, FaultKind, Listing};
use cpal::traits::{DeviceTrait, HostTrait};
use cpal::{
    BufferSize, SampleFormat, StreamConfig, SupportedBufferSize, SupportedStreamConfigRange,
};
use std::collections::BTreeSet;

const DEFAULT_BUFFER_FRAMES: u32 = 512;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Input,
    Output,
}

pub(super) struct Endpoint {
    pub device: cpal::Device,
    pub config: StreamConfig,
    pub format: SampleFormat,
    pub buffer_frames: usize,
    pub id: String,
    /// Whether it has real-time priority unless a refusal comes. `None` where the host never tells.
    pub gets_priority: Option<bool>,
    pub warnings: Vec<String>,
}

fn setup(cause: String) -> Fault {
    Fault::new(FaultKind::Setup, cause)
}

pub(super) fn host(name: Option<&str>) -> Result<cpal::Host, Fault> {
    let Some(name) = name else {
        return Ok(cpal::default_host());
    };
    let hosts = cpal::available_hosts();
    if let Some(&id) = hosts.iter().find(|id| id.name().eq_ignore_ascii_case(name)) {
        return cpal::host_from_id(id).map_err(refusal);
    }
    let names: Vec<_> = hosts.iter().map(|id| id.name().to_lowercase()).collect();
    let feature = ["jack", "asio"]
        .into_iter()
        .find(|feature| name.eq_ignore_ascii_case(feature));
    let hint = feature
        .map(|feature| format!("; build with `--features {feature}`"))
        .unwrap_or_default();
    Err(setup(format!(
        "there is no audio host `{name}` in this build, which has: {}{hint}",
        names.join(", ")
    )))
}

fn id_of(device: &cpal::Device) -> String {
    device.id().map(|id| id.id().to_owned()).unwrap_or_default()
}

fn name_of(device: &cpal::Device) -> String {
    device
        .description()
        .map(|description| description.name().to_owned())
        .unwrap_or_default()
}

impl Direction {
    fn word(self) -> &'static str {
        if self == Self::Input {
            "input"
        } else {
            "output"
        }
    }

    fn offers(self, host: &cpal::Host, device: &cpal::Device) -> Vec<SupportedStreamConfigRange> {
        let offers: Result<Vec<_>, _> = match self {
            Self::Input => device.supported_input_configs().map(Iterator::collect),
            Self::Output => device.supported_output_configs().map(Iterator::collect),
        };
        let most = self.physical_channels(host).unwrap_or(usize::MAX);
        let usable = |offer: &SupportedStreamConfigRange| {
            FORMATS.contains(&offer.sample_format()) && usize::from(offer.channels()) <= most
        };
        offers
            .unwrap_or_default()
            .into_iter()
            .filter(usable)
            .collect()
    }

    /// On JACK, cpal offers 64 channels and leaves those without a system port unconnected.
    #[cfg(feature = "jack")]
    fn physical_channels(self, host: &cpal::Host) -> Option<usize> {
        let options = jack::ClientOptions::NO_START_SERVER;
        let (client, _) = (host.id().name() == "JACK")
            .then(|| jack::Client::new("puresine-ports", options))?
            .ok()?;
        let pattern = if self == Self::Input {
            "system:capture_.*"
        } else {
            "system:playback_.*"
        };
        // A server without system ports leaves the patching to the user.
        Some(
            client
                .ports(Some(pattern), None, jack::PortFlags::empty())
                .len(),
        )
        .filter(|&count| count > 0)
    }

    #[cfg(not(feature = "jack"))]
    fn physical_channels(self, _: &cpal::Host) -> Option<usize> {
        None
    }

    fn find(self, host: &cpal::Host, wanted: Option<&str>) -> Result<cpal::Device, Fault> {
        let (word, host_name) = (self.word(), host.id().name());
        let Some(wanted) = wanted else {
            let device = if self == Self::Input {
                host.default_input_device()
            } else {
                host.default_output_device()
            };
            // On macOS and Windows the default follows the system's choice, also under a run. Its id does not.
            let pinned = device
                .as_ref()
                .filter(|_| ["CoreAudio", "WASAPI"].contains(&host_name))
                .and_then(|device| host.device_by_id(&device.id().ok()?));
            return pinned.or(device).ok_or_else(|| {
                setup(format!(
                    "{host_name} has no {word} device; is its server running?"
                ))
            });
        };
        let devices: Vec<_> = if self == Self::Input {
            host.input_devices()
        } else {
            host.output_devices()
        }
        .map_err(refusal)?
        .collect();
        // On WASAPI, a card's input and output have ids of their own.
        let is_this_way = |device: &cpal::Device| {
            host_name != "WASAPI" || devices.iter().any(|listed| id_of(listed) == id_of(device))
        };
        match host.device_by_id(&cpal::DeviceId::new(host.id(), wanted)) {
            Some(device) if is_this_way(&device) => return Ok(device),
            Some(_) => {
                return Err(setup(format!(
                    "`{wanted}` is no {word} device; give input_device and output_device"
                )));
            }
            None => {}
        }
        let named: Vec<_> = devices
            .iter()
            .map(|device| (id_of(device), name_of(device)))
            .collect();
        let all = || {
            named
                .iter()
                .map(|(id, name)| format!("{name} ({id})"))
                .collect::<Vec<_>>()
                .join(", ")
        };
        match naming::pick(&named, wanted) {
            Ok(index) => Ok(devices[index].clone()),
            Err(ids) if ids.is_empty() => Err(setup(format!(
                "{host_name} has no {word} device `{wanted}`; it has: {}",
                all()
            ))),
            Err(ids) => Err(setup(format!(
                "`{wanted}` fits several {word} devices: {}",
                ids.join(", ")
            ))),
        }
    }
}

/// Windows mixes at one rate, and would resample the drive to it.
fn check_shared_rate(device: &cpal::Device, wanted_hz: u32) -> Result<(), Fault> {
    match device
        .default_output_config()
        .map_err(refusal)?
        .sample_rate()
    {
        mixed_hz if mixed_hz == wanted_hz => Ok(()),
        mixed_hz => Err(setup(format!(
            "Windows runs `{}` at {mixed_hz} Hz; give that as sample_rate_hz",
            name_of(device)
        ))),
    }
}

impl Endpoint {
    pub fn choose(
        host: &cpal::Host,
        direction: Direction,
        wanted: &AudioConfig,
    ) -> Result<Self, Fault> {
        let (name, channel) = match direction {
            Direction::Input => (
                &wanted.input_device,
                wanted
                    .inputs
                    .iter()
                    .map(|port| port.channel)
                    .max()
                    .unwrap_or(1),
            ),
            Direction::Output => (&wanted.output_device, wanted.drive.channel),
        };
        let device = direction.find(host, name.as_deref())?;
        let (offers, id, word) = (
            direction.offers(host, &device),
            id_of(&device),
            direction.word(),
        );
        let is_shared = host.id().name() == "WASAPI";
        if is_shared && direction == Direction::Output {
            check_shared_rate(&device, wanted.sample_rate_hz)?;
        }
        let fits = |offer: &&SupportedStreamConfigRange| {
            let buffer_fits = match (wanted.buffer_frames, offer.buffer_size()) {
                (Some(frames), SupportedBufferSize::Range { min, max }) if !is_shared => {
                    (*min..=*max).contains(&frames)
                }
                _ => true,
            };
            let format_fits = wanted
                .sample_format
                .as_ref()
                .is_none_or(|name| offer.sample_format().to_string().eq_ignore_ascii_case(name));
            buffer_fits
                && format_fits
                && usize::from(offer.channels()) >= channel
                && offer.contains_rate(wanted.sample_rate_hz)
        };
        // A mono stream is often copied to both sides or mixed from them, so prefer stereo.
        let rank = |offer: &&SupportedStreamConfigRange| {
            (
                offer.channels() == 1,
                FORMATS
                    .iter()
                    .position(|&format| format == offer.sample_format()),
                offer.channels(),
            )
        };
        let offer = offers.iter().filter(fits).min_by_key(rank).ok_or_else(|| {
            let format = wanted
                .sample_format
                .as_ref()
                .map(|name| format!(" as {name}"))
                .unwrap_or_default();
            let buffer = wanted
                .buffer_frames
                .map(|frames| format!(" with buffers of {frames}"))
                .unwrap_or_default();
            let asked = format!(
                "{} channel {channel} at {} Hz{format}{buffer}",
                direction.word(),
                wanted.sample_rate_hz
            );
            let advice = naming::packed_advice(&id, None)
                .map(|advice| format!("; {advice}"))
                .unwrap_or_default();
            setup(format!(
                "`{}` has no {asked}; it offers {}{advice}",
                name_of(&device),
                describe(&offers)
            ))
        })?;
        let frames = match *offer.buffer_size() {
            SupportedBufferSize::Range { min, max } => Some(
                wanted
                    .buffer_frames
                    .unwrap_or(DEFAULT_BUFFER_FRAMES)
                    .clamp(min, max),
            ),
            SupportedBufferSize::Unknown => wanted.buffer_frames,
        };
        // WASAPI's shared mode has one period, whatever is asked. An ASIO driver has sizes of its own.
        let is_drivers = host.id().name() == "ASIO" && wanted.buffer_frames.is_none();
        let buffer_size = frames
            .filter(|_| !is_shared && !is_drivers)
            .map_or(BufferSize::Default, BufferSize::Fixed);
        let mut warnings = Vec::new();
        if offer.sample_format().sample_size() < 3 && wanted.sample_format.is_none() {
            let advice = naming::packed_advice(&id, Some(offer.sample_format()))
                .map(|advice| format!("; {advice}"));
            warnings.push(format!(
                "the {word} has only 16 bits{}",
                advice.unwrap_or_default()
            ));
        }
        if wanted.buffer_frames.is_some() && frames != wanted.buffer_frames {
            warnings.push(format!(
                "the {word} keeps its own buffer of {} frames",
                frames.unwrap_or_default()
            ));
        }
        Ok(Self {
            config: StreamConfig {
                channels: offer.channels(),
                sample_rate: wanted.sample_rate_hz,
                buffer_size,
            },
            format: offer.sample_format(),
            buffer_frames: frames.unwrap_or(2 * DEFAULT_BUFFER_FRAMES) as usize,
            gets_priority: match host.id().name() {
                "ALSA" => Some(id.starts_with("hw:")),
                "JACK" => Some(true),
                _ => None,
            },
            device,
            id,
            warnings,
        })
    }
}

fn describe(offers: &[SupportedStreamConfigRange]) -> String {
    let Some(channels) = offers.iter().map(|offer| offer.channels()).max() else {
        return "nothing, or is in use".into();
    };
    let span = |low: u32, high: u32| {
        if low == high {
            low.to_string()
        } else {
            format!("{low} to {high}")
        }
    };
    let all = |item: &dyn Fn(&SupportedStreamConfigRange) -> String| {
        Vec::from_iter(offers.iter().map(item).collect::<BTreeSet<_>>()).join(", ")
    };
    let buffers = all(&|offer| match *offer.buffer_size() {
        SupportedBufferSize::Range { min, max } => span(min, max),
        SupportedBufferSize::Unknown => "unknown".into(),
    });
    let rates = BTreeSet::from_iter(
        offers
            .iter()
            .map(|offer| (offer.min_sample_rate(), offer.max_sample_rate())),
    );
    let rates = Vec::from_iter(rates.into_iter().map(|(low, high)| span(low, high))).join(", ");
    format!(
        "{channels} channels; {rates} Hz; formats {}; buffers of {buffers} frames",
        all(&|offer| offer.sample_format().to_string())
    )
}

/// Every usable input and output of every host that is running.
pub fn list() -> Vec<Listing> {
    let mut listings = Vec::new();
    for host in cpal::available_hosts()
        .into_iter()
        .filter_map(|id| cpal::host_from_id(id).ok())
    {
        for device in host.devices().into_iter().flatten() {
            for direction in [Direction::Input, Direction::Output] {
                let mut offers = direction.offers(&host, &device);
                if host.id().name() == "WASAPI"
                    && direction == Direction::Output
                    && let Ok(mixed) = device.default_output_config()
                {
                    offers.retain(|offer| offer.contains_rate(mixed.sample_rate()));
                }
                if !offers.is_empty() {
                    let host = host.id().name().to_lowercase();
                    let keys = format!(
                        "kind = \"audio\", host = {host:?}, {}_device = {:?}",
                        direction.word(),
                        id_of(&device)
                    );
                    listings.push(Listing {
                        keys,
                        offers: format!("{}: {}", name_of(&device), describe(&offers)),
                    });
                }
            }
        }
    }
    listings
}
