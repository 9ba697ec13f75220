use super::inputs::{self, deviation};
use super::probe::Delay;
use super::{Band, FrequencyResponse, LoopCheck, Probe};
use crate::results::{LoopSummary, ResponseLine};
use crate::rig_model::{Hum, NoiseColour};
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::half_cosine;
use std::sync::Arc;

/// The probe's peak as a share of the drive limit: at first, and at most.
const FIRST_SHARE: f64 = 0.0005;
const MOST_SHARE: f64 = 0.05;
/// A limit far above a converter's range says nothing of the loop's gain, so it begins below this.
const MOST_FIRST_V: f64 = 0.01;
/// The steps in which it may rise.
const MOST_RISES: usize = 6;
/// How often the silence is recorded, at most.
const SILENCES: usize = 3;
/// The factor on a probe that has proved too weak.
pub(super) const STRONGER: f64 = 4.0;
/// The periods that are averaged, and how many more may be played to get past xruns.
pub(super) const AVERAGES: usize = 3;
const SPARE_PERIODS: usize = 12;
/// How many of those are spent waiting for periods without a flaw. One xrun can cost four.
const PATIENT_PERIODS: usize = 4;
/// A calibration's gain goes into every later result, so it waits this long and takes no flaw.
const LOOPBACK_PERIODS: usize = 40;
/// The share of their energy by which two periods may differ: at first, and on a device that
/// never comes to rest. A gap of that share of a period lowers the gain by about a third of it.
const CLOSE_MATCH: f64 = 1e-4;
const ROUGH_MATCH: f64 = 0.1;
/// Slower drift than this spoils no point; faster, and the clocks are not the same.
const DRIFT_LIMIT: f64 = 3e-6;

/// One period of the probe as each channel saw it, line by line.
type Period = Vec<Vec<Complex64>>;

impl LoopCheck {
    /// Measures the loop, and sets the link's latency. The drive stays below 5 % of its limit.
    pub fn run(link: &Link, band: Band) -> Result<Self, Fault> {
        Self::run_after(link, band, None)
    }

    /// The same after an `earlier` check, whose noise it keeps, since a light mode still rings in
    /// this one's silence. Unless the probe is to be weaker, it is shaped by what that has found.
    pub(super) fn run_after(
        link: &Link,
        band: Band,
        earlier: Option<&Self>,
    ) -> Result<Self, Fault> {
        let rate = link.info().sample_rate_hz;
        let is_sound = band.low_hz > 0.0
            && band.low_hz <= band.high_hz
            && band.high_hz < rate / 2.0
            && band.level > 0.0;
        if !is_sound || band.channel >= link.channels() {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("{band:?} does not fit the device"),
            ));
        }
        let shaping = earlier.filter(|check| check.band.level <= band.level);
        let known = shaping.map(|check| &check.responses[band.channel]);
        // Close lines would also resolve what a nonlinearity leaves into false modes, so only a crowd gets them.
        let is_fine = shaping.is_some_and(Self::is_crowded);
        let probe = Arc::new(Probe::new(&band, rate, known, is_fine));
        let mut player = Player {
            link,
            probe: &probe,
            volts: 0.0,
            heard: Vec::new(),
        };
        let Silence {
            short: silence,
            humming,
            mains_hz,
        } = player.begin()?;
        let noise: Vec<f64> = match earlier.map(|check| &check.summary) {
            Some(first) => [&[first.noise_rms], &first.response_noise_rms[..]].concat(),
            None => silence.iter().map(|samples| deviation(samples)).collect(),
        };
        player.find_level(&band, noise[band.channel])?;
        let (mut periods, mut xruns) = player.steady_periods(&band, noise[0])?;
        // A light mode can take nearly all of the level, and leave the other lines in the noise.
        let stronger = (STRONGER * player.volts).min(MOST_SHARE * link.limits().peak_v());
        if stronger > 1.5 * player.volts && find_delay(&probe, &mean(&periods, 0)).is_none() {
            player.play(stronger, probe.len())?;
            (periods, xruns) = player.steady_periods(&band, noise[0])?;
        }
        let (probe_v, heard) = (player.volts, std::mem::take(&mut player.heard));
        player.play(0.0, probe.len() / 8)?;

        let means: Vec<Vec<Complex64>> = (0..link.channels())
            .map(|channel| mean(&periods, channel))
            .collect();
        if !band.is_loopback {
            inputs::check_distinct(link, &silence, &heard)?;
        }
        check_clocks(&probe, &periods)?;
        let delay = find_delay(&probe, &means[0]);
        let delay = delay.ok_or_else(|| {
            Fault::new(
                FaultKind::OpenLoop,
                format!(
                    "the loop is open: the excitation does not answer a drive of {probe_v:.3} V"
                ),
            )
        })?;
        if band.channel > 0 && !repeats(&probe, &periods, band.channel, &means[band.channel]) {
            return Err(Fault::new(
                FaultKind::OpenLoop,
                "the loop is open: the controlled response does not answer the drive",
            ));
        }
        // A structure that leads in phase can push a very short latency below zero.
        let latency = if delay.samples > probe.len() - probe.len() / 16 {
            1
        } else {
            delay.samples.max(1)
        };
        link.exchange(&vec![0.0; latency + probe.len() / 16])?;
        link.set_latency(latency);

        let response = |lines: &Vec<Complex64>| {
            let frequencies = probe
                .bins
                .iter()
                .map(|&k| k as f64 * rate / probe.len() as f64);
            FrequencyResponse::new(
                frequencies
                    .zip(probe.advanced(lines, latency as f64))
                    .collect(),
            )
        };
        let responses = means.iter().map(response).collect::<Result<Vec<_>, _>>()?;
        let in_use = responses[0].between(band.low_hz, band.order as f64 * band.high_hz);
        let mut gains: Vec<f64> = in_use.iter().map(|line| line.1.norm()).collect();
        gains.sort_by(f64::total_cmp);
        let line = |&(frequency_hz, value): &(f64, Complex64)| ResponseLine {
            frequency_hz,
            gain: value.norm(),
            phase_deg: value.arg().to_degrees(),
        };
        let summary = LoopSummary {
            sample_rate_hz: rate,
            latency_s: latency as f64 / rate,
            latency_frames: latency,
            polarity: if delay.inverted { -1 } else { 1 },
            gain: gains[gains.len() / 2],
            noise_rms: noise[0],
            response_noise_rms: noise[1..].to_vec(),
            probe_v,
            response: in_use
                .iter()
                .step_by(in_use.len().div_ceil(40))
                .map(line)
                .collect(),
            modes: Vec::new(),
            shapes: Vec::new(),
            hum: Vec::new(),
        };
        let longest = if mains_hz.is_some() {
            &humming
        } else {
            &silence
        };
        let colours = longest
            .iter()
            .map(|samples| NoiseColour::of(samples, rate))
            .collect();
        let (hum, noises) =
            mains_hz.map_or((Hum::default(), noise), |hz| Hum::fit(&humming, rate, hz));
        let (noises, colours) = earlier.map_or((noises, colours), |check| {
            (check.noises.clone(), check.colours.clone())
        });
        Ok(Self {
            summary,
            path: responses[0].clone(),
            responses,
            band,
            probe,
            modes: Vec::new(),
            model: None,
            drive_model: None,
            misfit: 0.0,
            hum,
            noises,
            colours,
            xruns,
        })
    }

    /// Refuses a loop so weak that it can only be crosstalk, or a level far out of reach.
    pub fn check_reach(&self, limit_v: f64) -> Result<(), Fault> {
        let Band {
            low_hz,
            high_hz,
            level,
            channel,
            ..
        } = self.band;
        let volts = level / self.responses[channel].peak(0.5 * low_hz, 2.0 * high_hz);
        let cause = format!(
            "a level of {level} would take about {volts:.2e} V, and the drive limit is {limit_v} V"
        );
        match volts / limit_v {
            30.0.. => Err(Fault::new(
                FaultKind::OpenLoop,
                format!("the loop is as good as open: {cause}"),
            )),
            3.0.. => Err(Fault::new(FaultKind::DriveLimit, cause)),
            _ => Ok(()),
        }
    }
}

struct Player<'a> {
    link: &'a Link,
    probe: &'a Probe,
    volts: f64,
    /// What each channel showed of the last that was played.
    heard: Vec<Vec<f32>>,
}

/// The inputs without any drive: briefly, and then for long enough to fit the mains if they show.
struct Silence {
    short: Vec<Vec<f32>>,
    humming: Vec<Vec<f32>>,
    mains_hz: Option<f64>,
}

impl Player<'_> {
    /// Plays the first `count` samples of a period, whose first eighth ramps to `volts`.
    fn play(&mut self, volts: f64, count: usize) -> Result<(), Fault> {
        let (from, ramp) = (
            std::mem::replace(&mut self.volts, volts),
            (self.probe.len() / 8) as f64,
        );
        let gain = |i: usize| {
            if from == volts {
                volts
            } else {
                from + (volts - from) * half_cosine(i as f64 / ramp)
            }
        };
        let drive: Vec<f32> = self.probe.samples[..count]
            .iter()
            .enumerate()
            .map(|(i, x)| x * gain(i) as f32)
            .collect();
        self.heard = self.link.exchange(&drive)?;
        Ok(())
    }

    /// Listens to the silence, and plays the first and weakest period.
    fn begin(&mut self) -> Result<Silence, Fault> {
        let (rate, mut tries) = (self.link.info().sample_rate_hz, 1..SILENCES);
        loop {
            let short = inputs::silence(self.link, self.probe.len() / 4)?;
            let mains_hz = Hum::detect(&short, rate);
            let humming = self.link.exchange(&vec![
                0.0;
                mains_hz
                    .map_or(0, |_| (Hum::SILENCE_S * rate)
                        as usize)
            ])?;
            let volts = FIRST_SHARE * self.link.limits().peak_v();
            self.play(volts.min(MOST_FIRST_V), self.probe.len())?;
            if !inputs::was_garbage(&short, &self.heard) || tries.next().is_none() {
                return Ok(Silence {
                    short,
                    humming,
                    mains_hz,
                });
            }
            // The structure gets a period to come to rest.
            self.play(0.0, self.probe.len())?;
        }
    }

    /// Raises the probe, at most tenfold at a time, until it is weak beside the test's level
    /// but stands clear of the noise.
    fn find_level(&mut self, band: &Band, noise_rms: f64) -> Result<(), Fault> {
        const CREST_FACTOR: f64 = 4.0;
        let wanted_rms = (0.1 * band.level / CREST_FACTOR)
            .max(2.0 * noise_rms)
            .min(0.5 * band.level / CREST_FACTOR);
        let limit = self.link.limits().peak_v();
        for _ in 0..MOST_RISES {
            let volts = self.volts;
            let rms = deviation(&self.heard[band.channel][self.probe.len() / 2..]);
            let signal = (rms * rms - noise_rms * noise_rms).max(0.0).sqrt();
            let next = (volts * (wanted_rms / signal).min(10.0)).min(MOST_SHARE * limit);
            if (0.5..1.5).contains(&(next / volts)) {
                break;
            }
            self.play(next, self.probe.len())?;
            // A light mode rings on at the higher level, so a second look would lower it again.
            if next < volts {
                break;
            }
        }
        Ok(())
    }

    /// Consecutive periods that no xrun has spoilt, and the device's count of xruns by then.
    fn steady_periods(&mut self, band: &Band, noise_rms: f64) -> Result<(Vec<Period>, u64), Fault> {
        let (spare, patient) = match band.is_loopback {
            true => (LOOPBACK_PERIODS, LOOPBACK_PERIODS),
            false => (SPARE_PERIODS, PATIENT_PERIODS),
        };
        let (mut periods, mut healths) = (Vec::<Period>::new(), Vec::new());
        // The first lets the structure settle.
        for _ in 0..1 + AVERAGES + spare {
            healths.push(self.link.health());
            self.play(self.volts, self.probe.len())?;
            periods.push(
                self.heard
                    .iter()
                    .map(|samples| {
                        self.probe
                            .transfer(samples.iter().map(|&x| x.into()), self.volts)
                    })
                    .collect(),
            );
            let Some(first) = periods
                .len()
                .checked_sub(AVERAGES)
                .filter(|&first| first > 0)
            else {
                continue;
            };
            let (last, health) = (&periods[first..], self.link.health());
            let agree = |share| {
                last.windows(2)
                    .all(|pair| self.agree(&pair[0][0], &pair[1][0], share, noise_rms))
            };
            // An xrun is heard a latency after its report: in the next period, if it came late in one.
            let (undisturbed, all_heard) = (
                healths[first - 1] == health,
                healths.last() == Some(&health),
            );
            // An audio server reports many xruns that lose nothing.
            let harmless = if first <= 1 + patient {
                all_heard && agree(CLOSE_MATCH)
            } else {
                agree(ROUGH_MATCH)
            };
            if undisturbed || harmless {
                return Ok((periods.split_off(first), health.xruns));
            }
        }
        check_clocks(self.probe, &periods[periods.len() - AVERAGES..])?;
        Err(Fault::new(
            FaultKind::Xruns,
            "the device lost samples throughout the loop check",
        ))
    }

    fn agree(&self, a: &[Complex64], b: &[Complex64], share: f64, noise_rms: f64) -> bool {
        let energy: f64 = a.iter().map(Complex64::norm_sqr).sum();
        let difference: f64 = a.iter().zip(b).map(|(a, b)| (a - b).norm_sqr()).sum();
        let line_noise = |sent: &Complex64| {
            self.probe.len() as f64 * (noise_rms / self.volts).powi(2) / sent.norm_sqr()
        };
        let noise_energy: f64 = self.probe.spectrum.iter().map(line_noise).sum();
        difference <= share * energy + 6.0 * noise_energy
    }
}

fn mean(periods: &[Period], channel: usize) -> Vec<Complex64> {
    let line = |i: usize| {
        periods
            .iter()
            .map(|period| period[channel][i])
            .sum::<Complex64>()
            / periods.len() as f64
    };
    (0..periods[0][channel].len()).map(line).collect()
}

fn find_delay(probe: &Probe, lines: &[Complex64]) -> Option<Delay> {
    [true, false]
        .into_iter()
        .map(|by_bandwidth| probe.delay(lines, by_bandwidth))
        .find(Delay::is_real)
}

/// Noise alone takes a line to this multiple of the scatter's power with a chance of e⁻²⁰, and a
/// probe has thousands of lines.
const CLEAR_LINE: f64 = 20.0;

/// Whether a channel's strongest line stands well above the scatter between periods.
fn repeats(probe: &Probe, periods: &[Period], channel: usize, means: &[Complex64]) -> bool {
    // As it was heard, since per volt a weak line has more noise than the others.
    let power = |line: usize, value: Complex64| (value * probe.spectrum[line]).norm_sqr();
    let lines = || means.iter().copied().enumerate();
    let deviations = periods.iter().flat_map(|period| {
        lines().map(move |(line, mean)| power(line, period[channel][line] - mean))
    });
    let scatter = deviations.sum::<f64>() / (periods.len() * means.len()) as f64;
    lines().any(|(line, mean)| power(line, mean) > CLEAR_LINE * scatter)
}

/// On two clocks, each period arrives shifted against the last by the same amount.
fn check_clocks(probe: &Probe, periods: &[Period]) -> Result<(), Fault> {
    let shifts: Vec<_> = periods
        .windows(2)
        .map(|pair| probe.shift(&pair[0][0], &pair[1][0]))
        .collect();
    let mean = shifts.iter().map(|shift| shift.0).sum::<f64>() / shifts.len() as f64;
    let steady = shifts.iter().all(|&(shift, deviation)| {
        shift.abs() > 6.0 * deviation && (shift / mean - 1.0).abs() < 0.2
    });
    let drift = mean / probe.len() as f64;
    if steady && (DRIFT_LIMIT..0.005).contains(&drift.abs()) {
        let cause = format!(
            "input and output run on clocks that drift apart by {:.0} ppm",
            drift.abs() * 1e6
        );
        return Err(Fault::new(FaultKind::ClockDrift, cause));
    }
    Ok(())
}
