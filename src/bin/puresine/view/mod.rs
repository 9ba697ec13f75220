//! Shows a running test: a live view on a terminal, and plain lines anywhere else.
//!
//! It runs on threads of its own and only reads telemetry, so it cannot disturb the loop.

mod lines;
mod screen;
mod terminal;

use crate::{console, signals};
use puresine::{Remote, Spec, Update};
use screen::Screen;
use std::io::IsTerminal;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use terminal::Terminal;

const FRAME: Duration = Duration::from_millis(100);
const PLAIN_INTERVAL: Duration = Duration::from_secs(2);

pub struct View {
    updates: Sender<Option<Update>>,
    thread: JoinHandle<()>,
}

impl View {
    /// With `print_points`, each point goes to standard output: at once, or after a live view.
    pub fn start(spec: &Spec, remote: Remote, allow_live: bool, print_points: bool) -> Self {
        let is_terminal = std::io::stdout().is_terminal() && std::io::stderr().is_terminal();
        let live = allow_live && is_terminal && std::env::var("TERM").as_deref() != Ok("dumb");
        // Opened here, so that a job in the background is stopped before it drives anything.
        let terminal = live.then(|| Terminal::open(remote.clone()).ok()).flatten();
        let (updates, news) = mpsc::channel();
        let mut display =
            Display { screen: Screen::new(spec), remote, terminal, print_points, printed: 0, postponed: Vec::new() };
        Self { updates, thread: std::thread::spawn(move || display.run(&news)) }
    }

    pub fn observer(&self) -> impl FnMut(&Update) + Send + use<> {
        let updates = self.updates.clone();
        move |update| drop(updates.send(Some(update.clone())))
    }

    /// Restores the terminal, and prints what is left.
    pub fn finish(self) {
        let _ = self.updates.send(None);
        let _ = self.thread.join();
    }
}

struct Display {
    screen: Screen,
    remote: Remote,
    terminal: Option<Terminal>,
    print_points: bool,
    printed: usize,
    postponed: Vec<Update>,
}

impl Display {
    fn run(&mut self, news: &Receiver<Option<Update>>) {
        let interval = if self.terminal.is_some() { FRAME } else { PLAIN_INTERVAL };
        let mut due = Instant::now() + if self.terminal.is_some() { Duration::ZERO } else { interval };
        loop {
            let mut shown = match news.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Some(Update::Learned(_))) => true,
                Ok(Some(update)) if self.terminal.is_some() => {
                    self.screen.log(lines::summary(&update));
                    self.postponed.push(update);
                    true
                }
                Ok(Some(update)) => self.print(&update),
                Ok(None) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => true,
            };
            if Instant::now() >= due {
                shown &= self.refresh();
                due = Instant::now() + interval;
            }
            if !shown {
                self.remote.stop(signals::interrupted("the closing of the terminal or pipe"));
            }
        }
        self.terminal = None;
        for update in std::mem::take(&mut self.postponed) {
            self.print(&update);
        }
    }

    fn refresh(&mut self) -> bool {
        self.screen.advance(&self.remote);
        match &mut self.terminal {
            Some(terminal) => terminal.draw(|frame| self.screen.draw(frame)),
            None => console::message(self.screen.progress_line()),
        }
    }

    fn print(&mut self, update: &Update) -> bool {
        match update {
            Update::Point(point) if self.print_points => {
                self.printed += 1;
                (self.printed > 1 || console::result(lines::header(point))) && console::result(lines::row(point))
            }
            Update::Point(_) => true,
            other => console::message(lines::summary(other)),
        }
    }
}
