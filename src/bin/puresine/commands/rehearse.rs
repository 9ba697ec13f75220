//! A virtual rig as a JACK client. It stands in for whatever is wired to the system ports.

use crate::arguments::Rehearse;
use crate::{Exit, console, signals};
use anyhow::{Context, Result, ensure};
use jack::{AudioIn, AudioOut, Client, ClientOptions, Control, Port, ProcessScope};
use puresine::blocks::device::Device;
use puresine::{Recording, Spec};
use std::sync::mpsc;
use std::time::Duration;

/// JACK's largest period.
const MOST_FRAMES: usize = 8192;

struct Player {
    rig: Box<dyn Device>,
    drive: Port<AudioIn>,
    drive_scale: f32,
    sensors: Vec<(Port<AudioOut>, f32)>,
    volts: Vec<f32>,
    frames: Vec<f32>,
    /// The drive and the excitation, for the log.
    log: rtrb::Producer<[f32; 2]>,
}

impl jack::ProcessHandler for Player {
    fn process(&mut self, _: &Client, scope: &ProcessScope) -> Control {
        let (count, width) = (scope.n_frames() as usize, self.sensors.len());
        let (volts, frames) = (&mut self.volts[..count], &mut self.frames[..count * width]);
        volts
            .iter_mut()
            .zip(self.drive.as_slice(scope))
            .for_each(|(volts, sample)| *volts = sample * self.drive_scale);
        if self
            .rig
            .write(volts, 0.0)
            .and_then(|()| self.rig.read(frames))
            .is_err()
        {
            return Control::Quit;
        }
        for (i, (port, scale)) in self.sensors.iter_mut().enumerate() {
            port.as_mut_slice(scope)
                .iter_mut()
                .zip(frames.chunks(width))
                .for_each(|(sample, frame)| *sample = frame[i] / *scale);
        }
        // A log that falls behind has a gap, which shows in its residual.
        let _ = volts
            .iter()
            .zip(frames.chunks(width))
            .try_for_each(|(&volts, frame)| self.log.push([volts, frame[0]]));
        Control::Continue
    }
}

pub fn rehearse(arguments: Rehearse) -> Result<Exit> {
    let mut spec = match &arguments.spec {
        Some(path) => super::load_spec(path)?,
        None => Spec::parse(include_str!(
            "../../../../examples/specs/rehearsal-rig.toml"
        ))?,
    };
    spec.model()?;
    ensure!(arguments.interval <= 60.0, "--interval must be at most 60");
    let (client, _) = Client::new("puresine-rig", ClientOptions::NO_START_SERVER)
        .context("no JACK server is running")?;
    let rate = f64::from(client.sample_rate());
    spec.device.sample_rate_hz = rate;
    let interval = (arguments.interval * rate).max(1.0) as usize;
    let (log, mut logged) = rtrb::RingBuffer::new(interval + 4 * rate as usize);
    let player = player(&client, &spec, log)?;
    let (drive, sensors) = (
        player.drive.name()?,
        player
            .sensors
            .iter()
            .map(|sensor| sensor.0.name())
            .collect::<Result<Vec<_>, _>>()?,
    );
    let active = client.activate_async((), player)?;
    let (stop, stopped) = mpsc::channel();
    signals::on_stop(move |reason| drop(stop.send(reason)))?;
    console::message(
        "The rig is listening to system:playback_1 and answering on system:capture_*. Stop it with Ctrl-C.",
    );
    let (mut lines, mut last_volts) = (0, 0.0);
    while stopped.recv_timeout(Duration::from_millis(20)).is_err() {
        patch(active.as_client(), &drive, &sensors);
        let Ok(chunk) = logged.read_chunk(interval) else {
            continue;
        };
        let (volts, excitation): (Vec<f64>, _) = chunk
            .into_iter()
            .map(|[volts, excitation]| (f64::from(volts), f64::from(excitation)))
            .unzip();
        lines += 1;
        // The rig finds the frequency by itself, so its log owes nothing to the controller.
        let tone = Recording::evenly_spaced(excitation, rate)
            .analyze(&Default::default())
            .ok();
        let line = serde_json::json!({
            "time_s": f64::from(lines) * arguments.interval,
            "drive_peak_v": volts.iter().fold(0.0, |peak, volts| volts.abs().max(peak)),
            "drive_step_v": volts.iter().fold(0.0, |step, &volts| (volts - std::mem::replace(&mut last_volts, volts)).abs().max(step)),
            "frequency_hz": tone.as_ref().map(|tone| tone.frequency_hz),
            "level": tone.as_ref().map(|tone| tone.amplitudes[0]),
            "residual": tone.as_ref().map(|tone| tone.residual),
        });
        if !console::result(line) {
            break;
        }
    }
    Ok(Exit::Done)
}

fn player(client: &Client, spec: &Spec, log: rtrb::Producer<[f32; 2]>) -> Result<Player> {
    let mut rig = spec.open_device()?;
    let scales = rig.info().full_scales;
    let drive_scale = spec
        .drive
        .full_scale_v
        .filter(|_| scales.iter().all(|scale| scale.is_finite()));
    let drive_scale = drive_scale
        .context("the rig needs drive.full_scale_v, and a full_scale on every channel")?
        as f32;
    let (volts, mut frames) = (
        vec![0.0; MOST_FRAMES],
        vec![0.0; MOST_FRAMES * scales.len()],
    );
    // This grows the rig's buffers now, so that the callback does not.
    rig.write(&volts, 0.0)?;
    rig.read(&mut frames)?;
    let sensor = |(scale, number): (&f64, usize)| {
        Ok((
            client.register_port(&format!("sensor_{number}"), AudioOut::default())?,
            *scale as f32,
        ))
    };
    let sensors = scales.iter().zip(1..).map(sensor).collect::<Result<_>>()?;
    Ok(Player {
        rig,
        drive: client.register_port("drive", AudioIn::default())?,
        drive_scale,
        sensors,
        volts,
        frames,
        log,
    })
}

/// Joins the rig to every client that is connected to the system ports.
fn patch(client: &Client, drive: &str, sensors: &[String]) {
    let peers = |name: &str| {
        client
            .port_by_name(name)
            .map(|port| port.get_connections())
            .unwrap_or_default()
    };
    // A peer may leave at any moment, and the next round tries again.
    for source in peers("system:playback_1")
        .iter()
        .filter(|source| !peers(drive).contains(source))
    {
        let _ = client.connect_ports_by_name(source, drive);
    }
    for (sensor, number) in sensors.iter().zip(1..) {
        for sink in peers(&format!("system:capture_{number}"))
            .iter()
            .filter(|sink| !peers(sensor).contains(sink))
        {
            let _ = client.connect_ports_by_name(sensor, sink);
        }
    }
}
