//! Checks that a folder's run can go on, and takes it up.

use super::SetupError;
use crate::results::{Event, Ledger, Results, Resumption, Run, State};
use crate::spec::Spec;
use serde_json::Value;
use std::path::Path;

/// The points of format 1 lack what a run needs to go on.
const OLDEST_RESUMED: u32 = 2;

/// The first key whose value differs.
fn difference(key: &str, old: &Value, new: &Value) -> Option<String> {
    match (old, new) {
        (Value::Object(olds), Value::Object(news)) => {
            (olds.keys().chain(news.keys())).find_map(|name| {
                difference(
                    format!("{key}.{name}").trim_start_matches('.'),
                    &old[name],
                    &new[name],
                )
            })
        }
        (Value::Array(olds), Value::Array(news)) if olds.len() == news.len() => {
            (0..olds.len()).find_map(|i| difference(&format!("{key}[{i}]"), &old[i], &new[i]))
        }
        _ => (old != new).then(|| key.into()),
    }
}

/// The first key in which two specs differ, apart from the gains that a loop check has chosen for the `old`.
fn other_key(old: &Spec, new: &Spec) -> Option<String> {
    let (mut old, mut new) = (old.clone(), new.clone());
    // What is said about a test may be put right.
    old.about = new.about.clone();
    let (chosen, given) = (&mut old.control, &mut new.control);
    chosen.settle_adaptation();
    given.settle_adaptation();
    for (given, chosen) in [
        (&mut given.cutoff_rad_per_s, chosen.cutoff_rad_per_s),
        (&mut given.kp, chosen.kp),
        (&mut given.ki, chosen.ki),
        (&mut given.level_ki, chosen.level_ki),
    ] {
        *given = given.or(chosen);
    }
    difference("", &serde_json::json!(old), &serde_json::json!(new))
}

/// The results so far, as those of the `new` run.
pub(super) fn take_up(folder: &Path, mut new: Run) -> Result<Results, SetupError> {
    let refusal = |cause: String| SetupError::CannotResume(folder.into(), cause);
    let Results { run: old, points } =
        Results::load(folder).map_err(|error| refusal(error.to_string()))?;
    if matches!(old.outcome.state, State::Done | State::Missed) {
        return Err(refusal("its test has finished".into()));
    }
    if old.format_version < OLDEST_RESUMED {
        return Err(refusal(
            "an earlier release wrote it, whose control and columns differ".into(),
        ));
    }
    if let Some(key) = other_key(&old.spec, &new.spec)
        .or((old.columns != new.columns).then(|| "the added columns".into()))
    {
        return Err(refusal(format!(
            "it was run with another spec, which differs in {key}"
        )));
    }
    let points = Ledger::restore(folder, points).map_err(refusal)?;
    let times = points
        .iter()
        .map(|point| point.end_s)
        .chain(old.events.iter().map(|event| event.time_s));
    let time_s = times.fold(0.0, f64::max).ceil();
    (new.events, new.resumptions, new.learned) = (old.events, old.resumptions, old.learned);
    let resumed = std::mem::replace(&mut new.started, old.started).unwrap_or_default();
    new.events.push(Event {
        time_s,
        kind: "resume".into(),
        message: format!(
            "the test goes on after {} points, at {resumed}",
            points.len()
        ),
    });
    new.resumptions.push(Resumption {
        time_s,
        points: points.len(),
        outcome: old.outcome,
        loop_check: old.loop_check,
        control: old.spec.control,
    });
    Ok(Results { run: new, points })
}
