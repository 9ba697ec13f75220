//! What the live view shows.

use super::curve::Curve;
use crate::console::{percent, significant};
use puresine::spec::Unit;
use puresine::{Remote, Spec, Telemetry};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Gauge, Paragraph};
use std::collections::VecDeque;
use std::time::Instant;

const HISTORY: usize = 240;
/// The bottom of the history's scale, whose top is the fundamental.
const FLOOR_DB: f64 = -120.0;

pub struct Screen {
    /// Each channel's name, unit and any full scale.
    channels: Vec<(String, &'static str, Option<f64>)>,
    level_unit: Unit,
    pub curve: Curve,
    now: Telemetry,
    paused: bool,
    harmonizing: bool,
    /// The harmonics, then the residual, the newest last.
    history: VecDeque<Vec<f64>>,
    log: VecDeque<String>,
    /// When progress was first seen, and how much.
    started: Option<(Instant, f64)>,
}

fn decibels(share: f64) -> f64 {
    (20.0 * share.log10()).max(-199.9)
}

impl Screen {
    pub fn new(spec: &Spec) -> Self {
        Self {
            channels: spec
                .channels()
                .map(|channel| {
                    (
                        channel.name().into(),
                        channel.quantity().unit(),
                        channel.scale(),
                    )
                })
                .collect(),
            level_unit: spec.display_unit(
                spec.controlled_channel(),
                spec.channel(spec.controlled_channel()).reported_quantity(),
            ),
            curve: Curve::new(spec),
            now: Telemetry::default(),
            paused: false,
            harmonizing: true,
            history: VecDeque::new(),
            log: VecDeque::new(),
            started: None,
        }
    }

    pub fn log(&mut self, line: String) {
        self.log.push_front(line);
        self.log.truncate(100);
    }

    pub fn advance(&mut self, remote: &Remote) {
        (self.now, self.paused, self.harmonizing) = (
            remote.telemetry(),
            remote.is_paused(),
            remote.is_harmonizing(),
        );
        if self.now.time_s > 0.0 {
            self.started = self
                .started
                .filter(|_| !self.paused)
                .or(Some((Instant::now(), self.progress())));
            self.history.push_back(
                self.now
                    .harmonics
                    .iter()
                    .copied()
                    .chain([self.now.residual])
                    .collect(),
            );
            self.history
                .drain(..self.history.len().saturating_sub(HISTORY));
        }
    }

    fn progress(&self) -> f64 {
        self.now
            .points_planned
            .map_or(self.now.progress.unwrap_or(0.0), |planned| {
                ((self.now.points_done as f64 + self.now.point_share) / planned.max(1) as f64)
                    .clamp(0.0, 1.0)
            })
    }

    fn stage(&self) -> String {
        let (Some((since, first)), true) = (
            self.started,
            self.now.points_planned.is_some() || self.now.progress.is_some(),
        ) else {
            return if self.started.is_none() {
                "loop check"
            } else {
                "running"
            }
            .into();
        };
        let left =
            since.elapsed().as_secs_f64() * (1.0 - self.progress()) / (self.progress() - first);
        let left = if (0.0..1e7).contains(&left) {
            format!(", {}:{:02} left", left as u64 / 60, left as u64 % 60)
        } else {
            String::new()
        };
        match self.now.points_planned {
            Some(planned) => format!(
                "point {} of {planned}{left}",
                (self.now.points_done + 1).min(planned)
            ),
            None => format!("point {}{left}", self.now.points_done + 1),
        }
    }

    fn level(&self) -> String {
        format!(
            "level {} of {} {}",
            significant(self.now.level / self.level_unit.size, 4),
            significant(self.now.target_level / self.level_unit.size, 4),
            self.level_unit.symbol
        )
    }

    pub fn progress_line(&self) -> String {
        let bar = format!(
            "[{:20}] {}",
            "#".repeat((20.0 * self.progress()) as usize),
            self.stage()
        );
        match self.started {
            Some(_) => format!(
                "{bar}; {} Hz, {}, residual {}",
                significant(self.now.frequency_hz, 6),
                self.level(),
                percent(self.now.residual)
            ),
            None => bar,
        }
    }

    pub fn draw(&self, frame: &mut Frame) {
        let mut lines = self.readings();
        lines.extend(self.traces(frame.area().width.saturating_sub(22).into()));
        let rows = [
            Constraint::Length(1),
            Constraint::Length(1),
            Constraint::Max(lines.len() as u16 + 1),
            Constraint::Fill(if self.curve.is_empty() { 0 } else { 2 }),
            Constraint::Fill(1),
            Constraint::Length(1),
        ];
        let [title, gauge, readings, curve, log, keys] = Layout::vertical(rows).areas(frame.area());
        let mut heading = Line::from("puresine  ".bold());
        heading.push_span(if self.harmonizing {
            "harmonization on".into()
        } else {
            "harmonization OFF".yellow().bold()
        });
        heading.push_span(if self.paused {
            "  PAUSED, the drive is still on".yellow().bold()
        } else {
            "".into()
        });
        frame.render_widget(heading, title);
        frame.render_widget(
            Gauge::default()
                .ratio(self.progress())
                .label(self.stage())
                .gauge_style(ratatui::style::Color::Blue),
            gauge,
        );
        frame.render_widget(Paragraph::new(lines), readings);
        if !self.curve.is_empty() {
            self.curve.draw(frame, curve);
        }
        frame.render_widget(
            Paragraph::new(
                self.log
                    .iter()
                    .map(|line| Line::from(line.as_str()))
                    .collect::<Vec<_>>(),
            ),
            log,
        );
        frame.render_widget(
            "p pause   h harmonization on/off   q stop with a fade".reversed(),
            keys,
        );
    }

    fn readings(&self) -> Vec<Line<'static>> {
        let now = &self.now;
        let peak = |((name, unit, full_scale), peak): (&(String, &str, Option<f64>), &f64)| {
            let share = full_scale
                .map(|scale| format!(" ({:.0} %)", 100.0 * peak / scale))
                .unwrap_or_default();
            format!("{name} {} {unit}{share}", significant(*peak, 3))
        };
        let headroom = format!(
            "drive headroom {:.0} %   xruns {}",
            100.0 * (1.0 - now.drive_share),
            now.xruns
        );
        vec![
            format!(
                "frequency {} Hz   {}   residual {}",
                significant(now.frequency_hz, 6),
                self.level(),
                percent(now.residual)
            )
            .into(),
            if now.drive_share > 0.9 {
                headroom.red().into()
            } else {
                headroom.into()
            },
            format!(
                "input peaks: {}",
                self.channels
                    .iter()
                    .zip(&now.peaks)
                    .map(peak)
                    .collect::<Vec<_>>()
                    .join("   ")
            )
            .into(),
            Line::default(),
        ]
    }

    fn traces(&self, width: usize) -> Vec<Line<'static>> {
        const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
        let newest = self.history.back().map_or(&[][..], Vec::as_slice);
        let trace = |(row, &share): (usize, &f64)| {
            let name = if row + 1 == newest.len() {
                "residual".into()
            } else {
                format!("h{}", row + 2)
            };
            let recent = self
                .history
                .range(self.history.len().saturating_sub(width)..);
            let bars: String = recent
                .map(|shares| {
                    BARS[((1.0 - decibels(shares[row]) / FLOOR_DB) * 8.0)
                        .ceil()
                        .clamp(0.0, 8.0) as usize]
                })
                .collect();
            Line::from(vec![
                format!("{name:>8} {:7.1} dB  ", decibels(share)).into(),
                bars.cyan(),
            ])
        };
        newest.iter().enumerate().map(trace).collect()
    }
}
