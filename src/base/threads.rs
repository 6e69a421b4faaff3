//! Keeping the pool's threads awake between short tasks.
//!
//! An update of a small network hands out work every few hundred microseconds. Rayon's threads go to sleep sooner than
//! that, and waking one takes about as long as its task.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long a thread looks for more work before it may sleep.
const LINGER: Duration = Duration::from_millis(2);

/// The threads that have been asked to linger, and have not yet given up.
static LINGERING: AtomicUsize = AtomicUsize::new(0);

/// Says that more short tasks will follow soon.
pub fn stay_awake() {
    let (asker, others) = (rayon::current_thread_index(), rayon::current_num_threads() - 1);
    if others == 0 || asker != Some(0) || LINGERING.compare_exchange(0, others, Relaxed, Relaxed).is_err() {
        return;
    }
    rayon::spawn_broadcast(|thread| {
        if thread.index() > 0 {
            linger();
            LINGERING.fetch_sub(1, Relaxed);
        }
    });
}

fn linger() {
    let mut last_task = Instant::now();
    while last_task.elapsed() < LINGER {
        match rayon::yield_now() {
            Some(rayon::Yield::Executed) => last_task = Instant::now(),
            // Other programs get the core if they want it.
            _ => std::thread::yield_now(),
        }
    }
}
