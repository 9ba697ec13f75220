//! Takes the terminal over, reads its keys, and always gives it back.

use crate::signals;
use puresine::Remote;
use ratatui::Frame;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};
use std::io::{self, BufWriter, Stderr};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, Ordering};

static TAKEN: AtomicBool = AtomicBool::new(false);

/// Ratatui's own clean-up prints, and so panics, when the terminal has gone.
pub struct Terminal(ManuallyDrop<ratatui::Terminal<CrosstermBackend<BufWriter<Stderr>>>>);

impl Terminal {
    pub fn open(remote: Remote) -> io::Result<Self> {
        let screen = Self(ManuallyDrop::new(ratatui::Terminal::new(
            CrosstermBackend::new(BufWriter::new(io::stderr())),
        )?));
        terminal::enable_raw_mode()?;
        TAKEN.store(true, Ordering::SeqCst);
        execute!(io::stderr(), terminal::EnterAlternateScreen)?;
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            restore();
            report_panic(panic);
        }));
        // Never joined: reading from a terminal that has closed may not return.
        std::thread::spawn(move || read_keys(&remote));
        Ok(screen)
    }

    /// Returns whether the terminal is still there.
    pub fn draw(&mut self, draw: impl FnOnce(&mut Frame)) -> bool {
        !TAKEN.load(Ordering::SeqCst) || self.0.draw(draw).is_ok()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore();
    }
}

fn restore() {
    if TAKEN.swap(false, Ordering::SeqCst) {
        // These fail only on a terminal that has gone.
        let _ = terminal::disable_raw_mode();
        let _ = execute!(io::stderr(), terminal::LeaveAlternateScreen, cursor::Show);
    }
}

fn read_keys(remote: &Remote) {
    while let Ok(event) = event::read() {
        let Event::Key(key) = event else { continue };
        match key.code {
            _ if key.kind == KeyEventKind::Release => {}
            KeyCode::Char('c' | 'z' | '4') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                remote.stop(signals::interrupted("Ctrl-C"))
            }
            KeyCode::Char('q' | 'Q' | 's' | 'S') | KeyCode::Esc => {
                remote.stop(signals::interrupted("the keyboard"))
            }
            KeyCode::Char('p' | 'P' | ' ') => remote.set_paused(!remote.is_paused()),
            KeyCode::Char('h' | 'H') => remote.set_harmonizing(!remote.is_harmonizing()),
            _ => {}
        }
    }
}
