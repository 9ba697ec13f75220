use super::{LoopSummary, ModeSummary};
use crate::keyed;
use crate::spec::{ControlSpec, Spec};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use time::OffsetDateTime;

/// The version of the result folder's format that this release writes.
pub const FORMAT_VERSION: u32 = 3;

/// How a test was set up and how it went: `run.json`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// The version of the folder's format.
    pub format_version: u32,
    /// The release that wrote it.
    pub product_version: String,
    /// When it began, by the local clock, as in `2026-03-09T14:05:31+01:00`. Only a run with a folder has
    /// it, from format 3 on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<String>,
    /// How it ended.
    pub outcome: Outcome,
    /// The spec, with every default and chosen gain.
    pub spec: Spec,
    /// How the device was set up, such as its sample format and its buffer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub device: BTreeMap<String, String>,
    /// The loop check, if it was finished.
    pub loop_check: Option<LoopSummary>,
    /// What the control had learned of its mode by the last point that it held from a model.
    pub learned: Option<ModeSummary>,
    /// The names of the columns that a program has added to `points.csv`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
    /// Each time that the run was resumed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resumptions: Vec<Resumption>,
    /// What happened, in order.
    pub events: Vec<Event>,
}

/// Where a run was resumed, and what `run.json` said of it until then.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Resumption {
    /// The time at which the next recording begins, on the axis of the points and the events.
    pub time_s: f64,
    /// The points that were finished.
    pub points: usize,
    /// How the part before had ended.
    pub outcome: Outcome,
    /// Its loop check.
    pub loop_check: Option<LoopSummary>,
    /// The control that it ran with.
    pub control: ControlSpec,
}

/// How a run ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// In a word.
    pub state: State,
    /// For an aborted run, the sort of fault, such as `sensor-lost`.
    pub fault: Option<String>,
    /// In a sentence or two.
    pub message: String,
}

/// How a run ended, in a word.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// It is still running, or was killed.
    Running,
    /// Every point is ok.
    Done,
    /// It finished, but a point missed its tolerance.
    Missed,
    /// A limit, a fault or a person stopped it.
    Aborted,
}

/// Something that happened during a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// On the recording's time axis.
    pub time_s: f64,
    /// In a word, such as `xrun` or `warning`.
    pub kind: String,
    /// In a sentence.
    pub message: String,
}

/// The date and the time in the form of RFC 3339. Where the time zone is unknown, it is UTC.
pub(crate) fn now() -> String {
    let now = OffsetDateTime::now_local().unwrap_or_else(|_| OffsetDateTime::now_utc());
    let ((hour, minute, second), offset) = (now.to_hms(), now.offset().whole_minutes());
    let (sign, offset) = (if offset < 0 { '-' } else { '+' }, offset.abs());
    format!(
        "{}T{hour:02}:{minute:02}:{second:02}{sign}{:02}:{:02}",
        now.date(),
        offset / 60,
        offset % 60
    )
}

impl Run {
    pub(crate) fn begin(spec: &Spec, columns: Vec<String>) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            product_version: env!("CARGO_PKG_VERSION").into(),
            started: None,
            outcome: Outcome {
                state: State::Running,
                fault: None,
                message: "The run is still going, or was killed.".into(),
            },
            spec: spec.with_defaults(),
            device: BTreeMap::new(),
            loop_check: None,
            learned: None,
            columns,
            resumptions: Vec::new(),
            events: Vec::new(),
        }
    }

    /// As `run.json` holds it, without the keys that have no value.
    pub fn to_json(&self) -> String {
        fn prune(value: &mut Value) {
            match value {
                Value::Object(entries) => {
                    entries.retain(|_, value| !value.is_null());
                    entries.values_mut().for_each(prune);
                }
                Value::Array(items) => items.iter_mut().for_each(prune),
                _ => {}
            }
        }
        let mut value = serde_json::json!(self);
        prune(&mut value);
        format!("{value:#}\n")
    }

    pub(super) fn from_json(text: &str) -> Result<Self, String> {
        let value: Value = serde_json::from_str(text).map_err(|error| error.to_string())?;
        if let Some(version) = value["format_version"]
            .as_u64()
            .filter(|&version| version > FORMAT_VERSION.into())
        {
            return Err(format!(
                "has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade puresine"
            ));
        }
        let run: Self = keyed::read(value).map_err(|error| match error.key.is_empty() {
            true => error.problem,
            false => format!("{}: {}", error.key, error.problem),
        })?;
        run.spec
            .validate_stored()
            .map_err(|error| format!("spec.{error}"))?;
        Ok(run)
    }
}
