//! From what a file says about time to a sample rate.

use super::{MOST_SAMPLES, Recording};
use crate::figures::significant;
use anyhow::{Result, bail, ensure};

/// In order of trust, after `--rate`.
#[derive(Default)]
pub struct Timing {
    /// A time for each sample, in seconds.
    pub times_s: Option<Vec<f64>>,
    pub header_rate_hz: Option<f64>,
}

impl Timing {
    pub fn into_record(self, channel: String, samples: Vec<f64>, given_rate_hz: Option<f64>) -> Result<Recording> {
        ensure!(samples.len() >= 2, "`{channel}` has fewer than two samples");
        ensure!(samples.len() <= MOST_SAMPLES, "`{channel}` has more than {MOST_SAMPLES} samples");
        let mut record = Recording { channel, ..Recording::evenly_spaced(samples, 0.0) };
        let header_rate_hz = self.header_rate_hz.filter(|rate| rate.is_normal() && *rate > 0.0);
        record.sample_rate_hz = match (given_rate_hz, self.times_s, header_rate_hz) {
            (Some(rate), ..) | (None, None, Some(rate)) => rate,
            (None, Some(times), _) => rate_of(times, &mut record)?,
            (None, None, None) => bail!("has no time column and states no sample rate; give --rate"),
        };
        if let Some(stated) = header_rate_hz.filter(|stated| (stated / record.sample_rate_hz - 1.0).abs() > 1e-3) {
            let source = if given_rate_hz.is_some() { "--rate" } else { "the time column" };
            let [used, stated] = [record.sample_rate_hz, stated].map(|rate| significant(rate, 6));
            record.notes.push(format!("the rate of {used} Hz is from {source}; the header says {stated} Hz"));
        }
        Ok(record)
    }
}

/// Times that are only rounded are replaced by a straight line. Times with gaps are kept.
fn rate_of(times: Vec<f64>, record: &mut Recording) -> Result<f64> {
    if let Some(index) = times.windows(2).position(|pair| pair[1] < pair[0] || !(pair[1] - pair[0]).is_finite()) {
        bail!(
            "its time goes from {} to {} at sample {}; sort the rows, or give --rate",
            times[index],
            times[index + 1],
            index + 2
        );
    }
    let (count, first) = (times.len() as f64, times[0]);
    let centred = |i: usize| i as f64 - (count - 1.0) / 2.0;
    let mean = times.iter().map(|time| time - first).sum::<f64>() / count;
    let step = times.iter().enumerate().map(|(i, time)| centred(i) * (time - first)).sum::<f64>()
        / (count * (count * count - 1.0) / 12.0);
    ensure!(step.is_normal(), "its time does not advance; give --rate");
    let errors: Vec<f64> = times.iter().enumerate().map(|(i, time)| time - first - mean - step * centred(i)).collect();
    let largest = errors.iter().fold(0.0, |largest, error| error.abs().max(largest));
    // Rounding averages out over a stretch of samples, and a gap does not.
    let stretches = errors
        .chunks_exact((times.len() / 32).max(32))
        .map(|stretch| stretch.iter().sum::<f64>().abs() / stretch.len() as f64);
    let (drift, rms) =
        (stretches.fold(0.0, f64::max), (errors.iter().map(|error| error * error).sum::<f64>() / count).sqrt());
    let mut steps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let last_digit = steps.iter().copied().filter(|&step| step > 0.0).fold(f64::MAX, f64::min);
    let is_coarse = steps.contains(&0.0) && largest < last_digit && last_digit > 1.2 * step;
    if largest < 0.25 * step || is_coarse || (drift < 0.25 * largest && largest < 5.0 * rms) {
        return Ok(1.0 / step);
    }
    let usual = *steps.select_nth_unstable_by(times.len() / 2 - 1, f64::total_cmp).1;
    ensure!(usual > step / 4.0, "its times are too coarse or too uneven to give a rate; give --rate");
    record.notes.push("the times are uneven or have gaps, so each sample is taken at its own time".into());
    record.times_s = Some(times);
    Ok(1.0 / usual)
}
