//! Amplitudes that are written with a unit, such as `"0.7 mm pk-pk"`.

use super::{Quantity, Spec, Unit, unit};
use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// A number, or the peak in SI units that a text stands for.
struct Peak(f64);

impl Visitor<'_> for Peak {
    type Value = Self;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("a number, or a text such as \"1 g\"")
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self, E> {
        Ok(Self(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self, E> {
        Ok(Self(value as f64))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self, E> {
        Ok(Self(value as f64))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        unit::amplitude(text)
            .map(|(peak, _)| Self(peak))
            .map_err(E::custom)
    }
}

impl<'de> Deserialize<'de> for Peak {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self(0.0))
    }
}

pub(super) fn one<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    Ok(Peak::deserialize(from)?.0)
}

pub(super) fn optional<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
    Ok(Option::<Peak>::deserialize(from)?.map(|peak| peak.0))
}

pub(super) fn list<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<f64>>, D::Error> {
    Ok(Option::<Vec<Peak>>::deserialize(from)?
        .map(|peaks| peaks.iter().map(|peak| peak.0).collect()))
}

/// A key that may have a unit.
pub(super) struct AmplitudeKey {
    pub key: String,
    pub quantity: Quantity,
    /// Whether it may be written as another motion.
    pub converts: bool,
}

impl Spec {
    pub(super) fn amplitude_keys(&self) -> Vec<AmplitudeKey> {
        let limits = self.ratings().map(|(key, quantity, _)| (key, quantity));
        let limits = limits
            .into_iter()
            .chain([("limits.drive_v", Quantity::Voltage)]);
        let mut keys: Vec<_> = limits
            .map(|(key, quantity)| AmplitudeKey {
                key: key.into(),
                quantity,
                converts: false,
            })
            .collect();
        let mut add = |key, quantity| {
            keys.push(AmplitudeKey {
                key,
                quantity,
                converts: true,
            })
        };
        let (test, controlled) = (&self.test, self.controlled_channel());
        let levels =
            (0..test.levels.as_ref().map_or(0, Vec::len)).map(|i| format!("test.levels[{i}]"));
        levels.for_each(|key| add(key, self.channel(controlled).reported_quantity()));
        for list in self.breakpoint_lists() {
            (0..list.points.len())
                .for_each(|i| add(format!("{}[{i}].level", list.key), list.quantity));
        }
        for (index, channel) in self.channels().enumerate() {
            let (reported, raw) = (channel.reported_quantity(), channel.quantity());
            for (name, quantity) in [
                ("level", reported),
                ("notch_level", reported),
                ("warn_peak", raw),
                ("abort_peak", raw),
            ] {
                add(format!("{}.{name}", Self::channel_table(index)), quantity);
            }
        }
        keys
    }

    pub(super) fn unit_of(&self, key: &str) -> Option<Unit> {
        Unit::named(self.written_in.get(key)?)
    }

    /// The unit in which to show `quantity` for a channel: one that the spec writes for that channel
    /// or another, or else millimetres for a length and the SI unit for the rest.
    pub fn display_unit(&self, channel: usize, quantity: Quantity) -> Unit {
        let table = format!("{}.", Self::channel_table(channel));
        let is_own = |key: &&String| {
            key.starts_with(&table)
                || key.starts_with("test.") && channel == self.controlled_channel()
        };
        let keys = self
            .written_in
            .keys()
            .filter(is_own)
            .chain(self.written_in.keys());
        let sheets = self
            .channels()
            .filter_map(|channel| Some(unit::sensitivity(channel.sensitivity.as_ref()?).ok()?.1));
        let usual = ["mm", "mm/s", "µm/m"].into_iter().filter_map(Unit::named);
        let mut units = keys
            .filter_map(|key| self.unit_of(key))
            .chain(sheets)
            .chain(usual);
        units
            .find(|unit| unit.quantity == quantity)
            .unwrap_or(Unit::si(quantity))
    }
}
