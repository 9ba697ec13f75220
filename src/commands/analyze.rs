use crate::arguments::Analyze;
use crate::console::{self, percent, significant};
use crate::tone::Tone;
use crate::{Exit, import};
use anyhow::{Context, Result};
use serde::Serialize;

#[derive(Serialize)]
struct Findings {
    channel: String,
    sample_rate_hz: f64,
    samples: usize,
    frequency_hz: f64,
    amplitudes: Vec<f64>,
    phases_deg: Vec<f64>,
    dc: f64,
    thd: f64,
    residual: f64,
    cutoff_rad_per_s: Option<f64>,
    steady: bool,
    warnings: Vec<String>,
}

pub fn analyze(arguments: Analyze) -> Result<Exit> {
    let file = || arguments.file.display().to_string();
    let record = import::read(&arguments).with_context(file)?;
    let tone = Tone::find(&record, arguments.harmonics.into(), arguments.frequency).with_context(file)?;
    let (coefficients, flaws) = (&tone.harmonics.coefficients, tone.flaws(&record));
    let relative = |h: usize| coefficients[h] * puresine_blocks::Complex64::cis(-(h as f64) * coefficients[1].arg());
    let findings = Findings {
        sample_rate_hz: record.sample_rate_hz,
        samples: record.samples.len(),
        frequency_hz: tone.frequency_hz,
        amplitudes: coefficients[1..].iter().map(|coefficient| coefficient.norm()).collect(),
        phases_deg: (1..coefficients.len()).map(|h| relative(h).arg().to_degrees()).collect(),
        dc: coefficients[0].re,
        thd: tone.harmonics.thd(),
        residual: tone.harmonics.residual(),
        cutoff_rad_per_s: tone.cutoff(&record, arguments.tolerance),
        steady: flaws.is_empty(),
        warnings: flaws
            .iter()
            .map(|flaw| format!("the record is not one steady tone: {flaw}"))
            .chain(record.notes)
            .chain(tone.notes)
            .collect(),
        channel: record.channel,
    };
    for warning in &findings.warnings {
        console::message(format_args!("warning: {warning}"));
    }
    if arguments.json {
        console::json(&findings);
    } else {
        print(&findings, arguments.tolerance);
    }
    Ok(Exit::Done)
}

fn print(findings: &Findings, tolerance: f64) {
    console::result(format_args!(
        "{}: {} samples at {} Hz",
        findings.channel,
        findings.samples,
        significant(findings.sample_rate_hz, 6)
    ));
    console::result(format_args!(
        "fundamental  {} Hz{}",
        significant(findings.frequency_hz, 6),
        if findings.steady { "" } else { " (not one steady tone)" }
    ));
    console::result(format_args!("THD          {}", percent(findings.thd)));
    console::result(format_args!("residual     {}", percent(findings.residual)));
    let cutoff = findings
        .cutoff_rad_per_s
        .map_or("none: the noise is too strong".into(), |cutoff| significant(cutoff, 3) + " rad/s");
    console::result(format_args!("cutoff       {cutoff} for a tolerance of {}", percent(tolerance)));
    console::result("\nharmonic   amplitude       share  phase_deg");
    for ((amplitude, phase), h) in findings.amplitudes.iter().zip(&findings.phases_deg).zip(1..) {
        console::result(format_args!(
            "{h:8} {:>11} {:>11} {phase:10.1}",
            significant(*amplitude, 4),
            percent(amplitude / findings.amplitudes[0])
        ));
    }
}
