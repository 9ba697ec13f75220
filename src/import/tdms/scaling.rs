//! From a channel's raw values to its unit, by NI's linear and polynomial scales.

use super::segments::{Object, Property};
use anyhow::{Context, Result, bail, ensure};

/// The source of a scale that takes the raw values.
const RAW: f64 = u32::MAX as f64;
const MOST_SCALES: usize = 16;
const MOST_COEFFICIENTS: usize = 64;

/// Polynomials, the last to be applied first, each from its constant term.
#[derive(Default)]
pub struct Scaling(Vec<Vec<f64>>);

impl Object {
    pub fn number(&self, name: &str) -> Option<f64> {
        match self.properties.get(name)? {
            Property::Number(number) => Some(*number),
            Property::Text(_) => None,
        }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        match self.properties.get(name)? {
            Property::Text(text) => Some(text),
            Property::Number(_) => None,
        }
    }

    fn scale_type(&self, scale: usize) -> Option<&str> {
        self.text(&format!("NI_Scale[{scale}]_Scale_Type"))
    }

    fn last_scale(&self) -> Option<usize> {
        let stated = self
            .number("NI_Number_Of_Scales")
            .map(|count| (count as usize).checked_sub(1));
        stated.unwrap_or_else(|| (0..MOST_SCALES).rfind(|&scale| self.scale_type(scale).is_some()))
    }
}

impl Scaling {
    /// `owners` are the channel, its group and the file. The first that has scales counts.
    pub fn of<'a>(owners: impl Iterator<Item = &'a Object>) -> Result<Self> {
        let mut is_raw = false;
        for owner in owners {
            match (owner.text("NI_Scaling_Status"), owner.last_scale()) {
                (Some("scaled"), _) => return Ok(Self::default()),
                (_, Some(last)) => return Self::chain(owner, last),
                (status, None) => is_raw |= status.is_some(),
            }
        }
        ensure!(!is_raw, "holds raw values that need scaling, and no scale");
        Ok(Self::default())
    }

    fn chain(owner: &Object, mut scale: usize) -> Result<Self> {
        let mut polynomials = Vec::new();
        // DAQmx has its raw values as a first scale without a type.
        while let Some(kind) = owner.scale_type(scale) {
            let optional = |name: &str| owner.number(&format!("NI_Scale[{scale}]_{kind}_{name}"));
            let value = |name: &str| {
                optional(name).with_context(|| format!("has a scale that lacks its {name}"))
            };
            ensure!(
                polynomials.len() < MOST_SCALES,
                "has scales that refer to each other"
            );
            polynomials.push(match kind {
                "Linear" => vec![value("Y_Intercept")?, value("Slope")?],
                "Polynomial" => {
                    let count = optional("Coefficients_Size").map_or(4, |size| size as usize);
                    ensure!(
                        count <= MOST_COEFFICIENTS,
                        "has a scale with {count} coefficients"
                    );
                    (0..count)
                        .map(|i| value(&format!("Coefficients[{i}]")))
                        .collect::<Result<_>>()?
                }
                _ => bail!("holds raw values that need scaling of the type {kind:.30}"),
            });
            match optional("Input_Source").filter(|source| (0.0..RAW).contains(source)) {
                Some(source) => scale = source as usize,
                None => break,
            }
        }
        Ok(Self(polynomials))
    }

    pub fn apply(&self, raw: f64) -> f64 {
        let evaluate =
            |x: f64, polynomial: &Vec<f64>| polynomial.iter().rev().fold(0.0, |sum, c| sum * x + c);
        self.0.iter().rev().fold(raw, evaluate)
    }
}
