//! Progress and logs on standard error: a bar on a terminal, and plain lines now and then in a batch log.

use crate::base::Metrics;
use crate::base::words::number;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::{self, IsTerminal, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const TICKS: f64 = 1000.0;
const BETWEEN_EPOCH_LINES: Duration = Duration::from_secs(5);
const BETWEEN_QUIET_LINES: Duration = Duration::from_secs(60);
const SHOWN: [&str; 5] = ["residual", "cost", "flow_loss", "loss", "preview_distance"];

/// The bar on show, which must step aside for each log line.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Runs `write` with the bar, if there is one, out of the way.
pub fn above_bar<R>(write: impl FnOnce() -> R) -> R {
    match BAR.lock().ok().and_then(|bar| bar.clone()) {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A log that cannot be written must not stop the computation.
        let _ = above_bar(|| io::stderr().write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sends logs to standard error. `MFGFLOW_LOG` names the level: error, warn, info or debug.
pub fn start_logging() {
    let level =
        std::env::var("MFGFLOW_LOG").ok().and_then(|name| name.parse().ok()).unwrap_or(tracing::Level::INFO);
    let format = tracing_subscriber::fmt().with_writer(|| Log).with_max_level(level).with_target(false);
    let _ = if io::stderr().is_terminal() { format.without_time().try_init() } else { format.try_init() };
}

pub struct Progress {
    title: String,
    epochs: usize,
    bar: Option<ProgressBar>,
    began: Instant,
    last_line: Option<Instant>,
    ticks: u64,
}

impl Progress {
    pub fn new(title: &str, epochs: usize) -> Self {
        let bar = io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template("{prefix} {bar:24} {percent:>3}% {elapsed} {wide_msg}");
            let bar = ProgressBar::new(TICKS as u64).with_prefix(title.to_string());
            bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        });
        if let Ok(mut shown) = BAR.lock() {
            shown.clone_from(&bar);
        }
        Self { title: title.to_string(), epochs, bar, began: Instant::now(), last_line: None, ticks: 0 }
    }

    /// `done` is the share of the work that is behind us.
    pub fn advance(&mut self, done: f64) {
        let ticks = (done * TICKS) as u64;
        match &self.bar {
            Some(bar) if ticks != self.ticks => bar.set_position(ticks),
            None if self.last_line.unwrap_or(self.began).elapsed() > BETWEEN_QUIET_LINES => {
                tracing::info!("{}: {:.1}% done", self.title, 100.0 * done);
                self.last_line = Some(Instant::now());
            }
            _ => {}
        }
        self.ticks = ticks;
    }

    pub fn epoch(&mut self, epoch: usize, metrics: &Metrics) {
        let shown = metrics.iter().filter(|(name, _)| SHOWN.contains(&name.as_str()));
        let values: Vec<String> = shown.map(|(name, value)| format!("{name} {}", number(*value))).collect();
        let line = format!("epoch {epoch}/{}: {}", self.epochs, values.join(", "));
        if let Some(bar) = &self.bar {
            bar.set_message(line);
        } else if epoch == self.epochs
            || self.last_line.is_none_or(|last| last.elapsed() > BETWEEN_EPOCH_LINES)
        {
            tracing::info!("{}: {line}", self.title);
            self.last_line = Some(Instant::now());
        } else {
            tracing::debug!("{}: {line}", self.title);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = BAR.lock().ok().and_then(|mut bar| bar.take()) {
            bar.finish_and_clear();
        }
    }
}
