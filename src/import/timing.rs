//! From what a file of any format says about time to a sample rate.

use super::Recording;
use super::catalog::HEAD;
use super::store::{MOST_SAMPLES, Store};
use super::time_column::TimeUnit;
use crate::figures::significant;
use anyhow::{Result, bail, ensure};

/// The usual step is the median of at most so many.
const MOST_STEPS: usize = 1 << 17;
/// Two sources of a rate agree within this share.
pub const AGREEMENT: f64 = 1e-3;

/// In order of trust, after `--rate`.
#[derive(Default)]
pub struct Timing {
    /// A time for each sample, in seconds.
    pub times_s: Option<Store>,
    pub header_rate_hz: Option<f64>,
    /// What is to be said if that rate is used.
    pub header_doubt: Option<String>,
    /// What was assumed.
    pub notes: Vec<String>,
}

/// What a file says about a vector or a column of times.
pub struct TimeVector {
    pub name: String,
    /// The seconds in the unit that it states.
    pub seconds: Result<Option<f64>>,
    /// Whether only its values suggest that it is a time.
    pub is_guessed: bool,
}

impl Timing {
    /// Takes a rate from a header. Of several, the first counts.
    pub fn state_rate(&mut self, hz: f64) {
        let first = *self.header_rate_hz.get_or_insert(hz);
        if (hz / first - 1.0).abs() > AGREEMENT {
            let [first, hz] = [first, hz].map(|rate| significant(rate, 6));
            self.header_doubt = Some(format!(
                "the file states rates of {first} Hz and of {hz} Hz, and the first is used"
            ));
        }
    }

    /// The seconds in a unit of a time vector that begins with `head`. `None` if that is not clear,
    /// and the header's rate is to be used instead.
    pub fn unit_of(&mut self, vector: TimeVector, head: &[f64]) -> Result<Option<f64>> {
        let (name, rate_hz) = (&vector.name, self.header_rate_hz);
        match vector
            .seconds
            .and_then(|stated| TimeUnit::of(name, stated, head, rate_hz))
        {
            Ok(TimeUnit { seconds, note }) => {
                let guess = vector
                    .is_guessed
                    .then(|| format!("`{name}` is taken as the time, in seconds"));
                self.notes.extend(note.or(guess));
                Ok(Some(seconds))
            }
            Err(_) if rate_hz.is_some() => {
                self.notes.push(format!(
                    "the rate is from the header, since the unit of `{name}` is not clear"
                ));
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Takes the time of each sample from `values`.
    pub fn take_vector(&mut self, vector: TimeVector, values: &Store) -> Result<()> {
        let head = values.read(0..values.len().min(HEAD))?;
        if let (Some(unit_s), Some(first)) = (self.unit_of(vector, &head)?, head.first()) {
            self.times_s = Some(values.mapped(values.len(), |time| (time - first) * unit_s)?);
        }
        Ok(())
    }

    pub fn into_record(
        self,
        channel: String,
        samples: Store,
        given_rate_hz: Option<f64>,
    ) -> Result<Recording> {
        ensure!(samples.len() >= 2, "`{channel}` has fewer than two samples");
        ensure!(
            samples.len() <= MOST_SAMPLES,
            "`{channel}` has more than {MOST_SAMPLES} samples"
        );
        let mut record = Recording::new(channel, samples, 0.0);
        let header_rate_hz = self
            .header_rate_hz
            .filter(|rate| rate.is_normal() && *rate > 0.0);
        let has_times = self.times_s.is_some();
        record.sample_rate_hz = match (given_rate_hz, self.times_s, header_rate_hz) {
            (Some(rate), ..) | (None, None, Some(rate)) => rate,
            // A spreadsheet may have rounded an oscilloscope's times to a few digits.
            (None, Some(times), Some(rate)) if keeps_to(&times, rate)? => rate,
            (None, Some(times), _) => rate_of(times, &mut record)?,
            (None, None, None) => {
                bail!("has no time column and states no sample rate; give --rate")
            }
        };
        if let Some(stated) =
            header_rate_hz.filter(|stated| (stated / record.sample_rate_hz - 1.0).abs() > AGREEMENT)
        {
            let source = if given_rate_hz.is_some() {
                "--rate"
            } else {
                "the time column"
            };
            let [used, stated] = [record.sample_rate_hz, stated].map(|rate| significant(rate, 6));
            record.notes.push(format!(
                "the rate of {used} Hz is from {source}; the header says {stated} Hz"
            ));
        }
        let is_from_header =
            given_rate_hz.is_none() && header_rate_hz == Some(record.sample_rate_hz) && !has_times;
        record
            .notes
            .extend(self.header_doubt.filter(|_| is_from_header));
        record.notes.extend(self.notes);
        Ok(record)
    }
}

/// Whether the times are too coarse to part the samples, and lie where `rate_hz` puts them to three digits.
fn keeps_to(times: &Store, rate_hz: f64) -> Result<bool> {
    let (first, mut last, mut repeats, mut fits) = (times.at(0)?, f64::NAN, false, true);
    times.scan(0..times.len(), |i, time| {
        repeats |= std::mem::replace(&mut last, time) == time;
        fits &= (time - first - i as f64 / rate_hz).abs()
            <= 0.005 * (time.abs() + first.abs()) + 0.5 / rate_hz;
    })?;
    Ok(repeats && fits)
}

/// Times that are only rounded are replaced by a straight line. Times with gaps are kept.
fn rate_of(times: Store, record: &mut Recording) -> Result<f64> {
    let (all, count, first) = (0..times.len(), times.len() as f64, times.at(0)?);
    let centred = |i: usize| i as f64 - (count - 1.0) / 2.0;
    let (mut last, mut fall, mut sum, mut moment) = (first, None, 0.0, 0.0);
    let (mut steps, mut last_digit, mut repeats) = (Vec::new(), f64::MAX, false);
    times.scan(all.clone(), |i, time| {
        let step = time - last;
        fall = fall.or((step < 0.0 || !step.is_finite()).then_some((last, time, i + 1)));
        (last, sum, moment) = (
            time,
            sum + (time - first),
            moment + centred(i) * (time - first),
        );
        last_digit = if step > 0.0 {
            last_digit.min(step)
        } else {
            last_digit
        };
        repeats |= i > 0 && step == 0.0;
        steps.extend((i > 0 && i % all.end.div_ceil(MOST_STEPS) == 0).then_some(step));
    })?;
    if let Some((from, to, sample)) = fall {
        bail!(
            "its time goes from {from} to {to} at sample {sample}; sort the rows, or give --rate"
        );
    }
    let step = moment / (count * (count * count - 1.0) / 12.0);
    ensure!(step.is_normal(), "its time does not advance; give --rate");

    // Rounding averages out over a stretch of samples, and a gap does not.
    let (stretch, mut largest, mut power, mut drift, mut running) =
        ((all.end / 32).max(32), 0.0_f64, 0.0, 0.0_f64, 0.0);
    times.scan(all, |i, time| {
        let error = time - first - sum / count - step * centred(i);
        (largest, power, running) = (
            largest.max(error.abs()),
            power + error * error,
            running + error,
        );
        if (i + 1) % stretch == 0 {
            drift = drift.max(std::mem::take(&mut running).abs() / stretch as f64);
        }
    })?;
    let is_coarse = repeats && largest < last_digit && last_digit > 1.2 * step;
    if largest < 0.25 * step
        || is_coarse
        || (drift < 0.25 * largest && largest < 5.0 * (power / count).sqrt())
    {
        return Ok(1.0 / step);
    }
    let middle = (steps.len() - 1) / 2;
    let usual = *steps.select_nth_unstable_by(middle, f64::total_cmp).1;
    ensure!(
        usual > step / 4.0,
        "its times are too coarse or too uneven to give a rate; give --rate"
    );
    record
        .notes
        .push("the times are uneven or have gaps, so each sample is taken at its own time".into());
    record.times_s = Some(times);
    Ok(1.0 / usual)
}
