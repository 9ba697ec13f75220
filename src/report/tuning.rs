//! The report of a tuning.

use super::axis::Scale;
use super::chart::{Chart, Series, Stroke};
use super::page::{Page, row};
use super::runs::{details, outcome};
use crate::figures::significant;
use puresine_flowgraphs::procedures::{Trial, Tuning};
use puresine_flowgraphs::results::Results;

/// The report of a tuning, and of the run that verified it.
pub fn tuning(tuning: &Tuning, verification: &Results) -> Page {
    let mut page = Page::new("puresine tuning report");
    outcome(&mut page, "Verification", verification);
    let values = [
        tuning.representative_hz,
        tuning.cutoff_rad_per_s,
        tuning.kp_onset,
        tuning.ki_onset,
        tuning.kp,
        tuning.ki,
    ];
    page.table([
        row([
            "Tuned at (Hz)",
            "Cutoff (rad/s)",
            "Onset of kp·gain",
            "Onset of ki·gain/cutoff",
            "kp",
            "ki",
        ]),
        values.map(|value| significant(value, 4)).into(),
    ]);
    let before = tuning
        .survey
        .iter()
        .map(|point| (point.frequency_hz, 100.0 * point.distortion));
    let after = verification
        .points
        .iter()
        .map(|point| (point.frequency_hz, 100.0 * point.distortion));
    let survey = Chart {
        file: "survey".into(),
        title: "Distortion over the range".into(),
        x_label: "Frequency (Hz)".into(),
        y_label: "Distortion (%)".into(),
        scales: (Scale::Linear, Scale::Logarithmic),
        series: vec![
            Series::new("without harmonization", Stroke::Solid, before),
            Series::new("tuned", Stroke::Solid, after),
        ],
    };
    page.charts([
        survey,
        trials("kp", "kp·gain", &tuning.kp_trials, tuning.kp_onset),
        trials("ki", "ki·gain/cutoff", &tuning.ki_trials, tuning.ki_onset),
    ]);
    details(&mut page, "Verification", verification);
    page
}

fn trials(name: &str, barred: &str, trials: &[Trial], onset: f64) -> Chart {
    let wanders = || trials.iter().map(|trial| 100.0 * trial.wander);
    let line = wanders()
        .reduce(f64::min)
        .into_iter()
        .chain(wanders().reduce(f64::max))
        .map(|wander| (onset, wander));
    Chart {
        file: name.into(),
        title: format!("Raising {name}"),
        x_label: format!("{barred} (dimensionless)"),
        y_label: "Wander of the drive (%)".into(),
        scales: (Scale::Linear, Scale::Logarithmic),
        series: vec![
            Series::new(
                "",
                Stroke::Solid,
                trials.iter().map(|trial| trial.gain).zip(wanders()),
            ),
            Series::new("onset", Stroke::Limit, line),
        ],
    }
}
