use crate::Exit;
use crate::arguments::Analyze;
use crate::console::{self, percent, significant};
use anyhow::{Context, Result};
use puresine::{Analysis, AnalysisOptions, ReadOptions, Recording};

pub fn analyze(arguments: Analyze) -> Result<Exit> {
    let (mut reading, mut options) = (ReadOptions::default(), AnalysisOptions::default());
    (reading.channel, reading.rate_hz, reading.decimal) =
        (arguments.channel, arguments.rate, arguments.decimal);
    (reading.from_s, reading.to_s) = (arguments.from, arguments.to);
    (options.harmonics, options.near_hz, options.tolerance) = (
        arguments.harmonics.into(),
        arguments.frequency,
        Some(arguments.tolerance),
    );
    let findings = Recording::open(&arguments.file, &reading)?.analyze(&options);
    let findings = findings.with_context(|| arguments.file.display().to_string())?;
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

fn print(findings: &Analysis, tolerance: f64) {
    console::result(format_args!(
        "{}: {} samples at {} Hz",
        findings.channel,
        findings.samples,
        significant(findings.sample_rate_hz, 6)
    ));
    console::result(format_args!(
        "fundamental  {} Hz{}",
        significant(findings.frequency_hz, 6),
        if findings.steady {
            ""
        } else {
            " (not one steady tone)"
        }
    ));
    console::result(format_args!("THD          {}", percent(findings.thd)));
    console::result(format_args!("residual     {}", percent(findings.residual)));
    let cutoff = findings
        .cutoff_rad_per_s
        .map_or("none: the noise is too strong".into(), |cutoff| {
            significant(cutoff, 3) + " rad/s"
        });
    console::result(format_args!(
        "cutoff       {cutoff} for a tolerance of {}",
        percent(tolerance)
    ));
    console::result("\nharmonic   amplitude       share  phase_deg");
    for ((amplitude, phase), h) in findings
        .amplitudes
        .iter()
        .zip(&findings.phases_deg)
        .zip(1..)
    {
        console::result(format_args!(
            "{h:8} {:>11} {:>11} {phase:10.1}",
            significant(*amplitude, 4),
            percent(amplitude / findings.amplitudes[0])
        ));
    }
}
