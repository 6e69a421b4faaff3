//! Limits on what a script itself may spend, so that an endless loop ends in a message. Solves do not count.
//!
//! A thread ticks, and the interpreter looks for a tick at each of its operations. A job that is suspended does not tick.

use crate::base::{Result, bad_input, failed, lock, memory, words};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(10);
const SECONDS: (&str, f64) = ("MFGFLOW_SCRIPT_SECONDS", 15.0);
const GIGABYTES: (&str, f64) = ("MFGFLOW_SCRIPT_GIGABYTES", 1.0);

const LEAST_BYTES: f64 = 1e8;

pub struct Limits {
    seconds: f64,
    bytes: f64,
    /// The ticks so far, and those that have been looked at.
    ticks: Arc<AtomicU64>,
    seen: AtomicU64,
    /// Work of ours has run since the last operation.
    is_ours: AtomicBool,
    spent: Mutex<Spent>,
}

#[derive(Default)]
struct Spent {
    ticks: u64,
    bytes: f64,
    /// What the process held when we last looked.
    resident: f64,
}

fn setting((name, usual): (&str, f64)) -> Result<Option<f64>> {
    let Some(text) = std::env::var_os(name).filter(|text| !text.is_empty()) else { return Ok(None) };
    let number = text.to_str().and_then(|text| text.trim().parse().ok()).filter(|number: &f64| *number > 0.0);
    number
        .map(Some)
        .ok_or_else(|| bad_input!("{name} is {text:?}; set it to a positive number, or unset it for {usual}"))
}

fn resident() -> f64 {
    memory::resident().unwrap_or(0) as f64
}

impl Limits {
    pub fn start() -> Result<Self> {
        let ticks = Arc::new(AtomicU64::new(0));
        let clock = Arc::downgrade(&ticks);
        let tick = move || {
            while clock.upgrade().map(|ticks| ticks.fetch_add(1, Relaxed)).is_some() {
                std::thread::sleep(TICK);
            }
        };
        let started = std::thread::Builder::new().stack_size(1 << 16).spawn(tick);
        started.map_err(|error| failed!("cannot start a thread: {error}"))?;
        // One operation may double a value, and holds the old one meanwhile.
        let usual = (memory::free() as f64 / 5.0).clamp(LEAST_BYTES, 1e9 * GIGABYTES.1);
        Ok(Self {
            seconds: setting(SECONDS)?.unwrap_or(SECONDS.1),
            bytes: setting(GIGABYTES)?.map_or(usual, |gigabytes| 1e9 * gigabytes),
            ticks,
            seen: AtomicU64::new(0),
            is_ours: AtomicBool::new(true),
            spent: Mutex::new(Spent { resident: resident(), ..Spent::default() }),
        })
    }

    /// Called at each operation of the script.
    pub fn check(&self) -> Result<()> {
        let (now, was_ours) = (self.ticks.load(Relaxed), self.is_ours.load(Relaxed));
        self.is_ours.store(false, Relaxed);
        let passed = now - self.seen.load(Relaxed);
        if passed == 0 {
            return Ok(());
        }
        self.seen.store(now, Relaxed);
        let (mut spent, resident) = (lock(&self.spent), resident());
        // Work too short to span two ticks cannot be told from the script's own operations.
        if was_ours && passed > 1 {
            spent.ticks += 1;
        } else {
            spent.ticks += passed;
            spent.bytes = (spent.bytes + resident - spent.resident).max(0.0);
        }
        spent.resident = resident;
        if TICK.as_secs_f64() * spent.ticks as f64 > self.seconds {
            return Err(bad_input!(
                "the script has computed for {} s on its own, outside any solve; is this loop endless? If it is not, raise the \
                 environment variable {}",
                self.seconds,
                SECONDS.0
            ));
        }
        drop(spent);
        self.require(0.0)
    }

    /// Refuses a value of this size, if the script's would then be too large.
    pub fn require(&self, bytes: f64) -> Result<()> {
        if lock(&self.spent).bytes + bytes <= self.bytes {
            return Ok(());
        }
        Err(bad_input!(
            "the script's own arrays and text grow past {}; does a loop add to them without end? If they must be so large, raise \
             the environment variable {}",
            words::bytes(self.bytes),
            GIGABYTES.0
        ))
    }

    /// Runs work of ours, such as a solve or the reading of a file. It counts as one tick, and its memory not at all.
    pub fn excuse<T>(&self, work: impl FnOnce() -> T) -> T {
        self.is_ours.store(true, Relaxed);
        let outcome = work();
        self.is_ours.store(true, Relaxed);
        outcome
    }

    pub fn renew_time(&self) {
        lock(&self.spent).ticks = 0;
    }

    /// The run has ended an epoch, so both counts start afresh.
    pub fn renew(&self) {
        *lock(&self.spent) = Spent { resident: resident(), ..Spent::default() };
    }
}
