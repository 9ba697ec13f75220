use super::*;
use crate::spec::{Breakpoint, Unit};

pub(super) fn check(spec: &Spec) -> Checked {
    spec.check_units()?;
    for breakpoints in spec.breakpoint_lists() {
        check_breakpoints(&breakpoints.key, breakpoints.points)?;
    }
    let test = &spec.test;
    ensure(
        "test.breakpoints",
        test.breakpoints.is_none() || test.levels.is_none(),
        || "take the place of test.levels, so give only one of them".into(),
    )?;
    let controlled = spec.controlled_channel();
    let key = format!("{}.level", Spec::channel_table(controlled));
    ensure(&key, !spec.levels().is_empty(), || {
        "is needed: the peak amplitude to hold".into()
    })?;
    for (index, channel) in spec.channels().enumerate().skip(1) {
        let key = format!("{}.level", Spec::channel_table(index));
        ensure(&key, index == controlled || channel.level.is_none(), || {
            "has no use unless test.controlled names this response".into()
        })?;
    }
    check_control_sensors(spec)?;
    check_ratings(spec)
}

fn check_breakpoints(key: &str, points: &Vec<Breakpoint>) -> Checked {
    let mut earlier = [0.0; 2];
    list(key, Some(points), 1..=MAX_BREAKPOINTS, |key, point| {
        positive(&format!("{key}.level"), point.level)?;
        let [before_last, last] = earlier;
        earlier = [last, point.frequency_hz];
        number(
            &format!("{key}.frequency_hz"),
            Some(point.frequency_hz),
            |hz| hz >= last && hz > before_last,
            &format!(
                "above {last} Hz, so that the breakpoints rise; only two in a row may be equal, as a step"
            ),
        )
    })
}

fn check_control_sensors(spec: &Spec) -> Checked {
    let (test, quantity, mut seen) = (&spec.test, spec.excitation.quantity(), Vec::new());
    ensure(
        "test.combine",
        test.combine.is_none() || test.control_sensors.is_some(),
        || "has no use without control_sensors".into(),
    )?;
    ensure(
        "test.control_sensors",
        test.control_sensors.is_none() || test.controlled.is_none(),
        || "has no use beside test.controlled".into(),
    )?;
    list(
        "test.control_sensors",
        test.control_sensors.as_ref(),
        1..=16,
        |key, name| {
            let channel = spec
                .position(Some(name))
                .filter(|channel| !seen.contains(channel));
            seen.extend(channel);
            let fits = channel
                .is_some_and(|channel| spec.channel(channel).reported_quantity() == quantity);
            ensure(key, fits, || {
                format!(
                    "must name a channel in {}, as the excitation is, and only once",
                    quantity.unit()
                )
            })
        },
    )
}

fn check_ratings(spec: &Spec) -> Checked {
    let extent = spec.extent();
    for (key, quantity, rating) in spec.ratings() {
        positive(key, rating)?;
        let Some(rating) = rating else { continue };
        let unknown = || {
            SpecError::new(
                key,
                "cannot be checked, since the test's level does not tell it; give the channel an abort_peak instead",
            )
        };
        let (peak, hz) = extent
            .greatest(quantity)
            .filter(|_| spec.controlled_channel() == 0)
            .ok_or_else(unknown)?;
        let Unit { symbol, size, .. } = spec.unit_of(key).unwrap_or(Unit::si(quantity));
        ensure(key, peak <= rating * (1.0 + 1e-9), || {
            format!(
                "the shaker is rated for a peak of {:.4} {symbol}, and the test takes {:.4} {symbol} at {hz:.2} Hz",
                rating / size,
                peak / size
            )
        })?;
    }
    Ok(())
}

impl Spec {
    pub(in crate::spec) fn check_units(&self) -> Checked {
        for key in self
            .amplitude_keys()
            .into_iter()
            .filter(|key| self.written_in.contains_key(&key.key))
        {
            let is_motion = |unit: Unit| {
                unit.quantity
                    .derivative()
                    .and(key.quantity.derivative())
                    .is_some()
            };
            let fits =
                |unit: Unit| unit.quantity == key.quantity || key.converts && is_motion(unit);
            ensure(&key.key, self.unit_of(&key.key).is_some_and(fits), || {
                let wanted = format!("{:?}", key.quantity).to_lowercase();
                format!(
                    "is in {}, which does not fit the {wanted} that it stands for, in {}",
                    self.written_in[&key.key],
                    key.quantity.unit()
                )
            })?;
        }
        Ok(())
    }
}
