//! Helpers for the tests of every folder.

use super::{Error, Result};
use proptest::prelude::{Rng, RngExt};
use proptest::test_runner::{RngAlgorithm, TestRng};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

/// Fails unless every value is within `tolerance` of its truth, relative to the largest truth. NaN fails.
#[track_caller]
pub fn assert_close(found: &[f32], truth: &[f64], tolerance: f64, what: &str) {
    assert_eq!(found.len(), truth.len(), "{what}: lengths");
    let scale = truth.iter().fold(1e-30, |scale: f64, value| scale.max(value.abs()));
    for (index, (&found, &truth)) in found.iter().zip(truth).enumerate() {
        let error = (f64::from(found) - truth).abs();
        assert!(error <= tolerance * scale, "{what}[{index}] is {found}, not {truth} (scale {scale})");
    }
}

pub fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}

/// The gradient of `function` by central differences.
pub fn differences(at: &[f64], step: f64, function: impl Fn(&[f64]) -> f64) -> Vec<f64> {
    let shifted = |index: usize, by: f64| {
        let mut point = at.to_vec();
        point[index] += by;
        function(&point)
    };
    (0..at.len()).map(|index| (shifted(index, step) - shifted(index, -step)) / (2.0 * step)).collect()
}

pub fn on_threads<R: Send>(threads: usize, work: impl FnOnce() -> R + Send) -> R {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

/// Checks a property on `cases` inputs or, if `FUZZ_SECONDS` is set, for that long. The seeds count up from
/// `FUZZ_SEED`. A case also fails if it hangs, or asks for far more memory than its small input warrants.
/// A single case is a plain test under those guards, and is never repeated.
pub fn for_all(cases: u64, property: impl Fn(&mut Dice) + Sync) {
    const PATIENCE: Duration = Duration::from_secs(30);
    const MOST_BYTES: usize = 16 << 20;
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let (first, seconds) = (setting("FUZZ_SEED").unwrap_or(0), setting("FUZZ_SECONDS").filter(|_| cases > 1));
    let (current, began) = (&AtomicU64::new(first), Instant::now());
    let goes_on = |seed: &u64| seconds.map_or(seed - first < cases, |most| began.elapsed().as_secs() < most);
    let run = || {
        let mut outcomes = [0; 2];
        for seed in (first..).take_while(goes_on) {
            let mut dice = Dice::new(seed, outcomes);
            current.store(seed, Relaxed);
            SEED.set(Some(seed));
            LARGEST.set(0);
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                property(&mut dice);
                assert!(LARGEST.get() <= MOST_BYTES, "{} bytes were allocated at once", LARGEST.get());
            }));
            assert!(outcome.is_ok(), "FUZZ_SEED={seed} fails, on b\"{}\"", dice.input.escape_ascii());
            outcomes = dice.outcomes;
        }
        outcomes
    };
    let [refused, accepted] = std::thread::scope(|scope| {
        let (_running, ended) = channel::<()>();
        scope.spawn(move || {
            let mut seen = first;
            while ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                if std::mem::replace(&mut seen, current.load(Relaxed)) == seen {
                    report_before_abort(seen, "hangs");
                    std::process::abort();
                }
            }
        });
        // On one thread, the allocations of parallel loops are seen too.
        on_threads(1, run)
    });
    println!("{} cases; {accepted} inputs accepted, {refused} refused", current.load(Relaxed) + 1 - first);
    assert!(accepted > 0 || refused == 0, "no input got past the reader's first checks");
}

/// An abort would lose what the harness has captured of `eprintln!`.
fn report_before_abort(seed: u64, fault: &str) {
    let _ = writeln!(std::io::stderr(), "FUZZ_SEED={seed} {fault}");
}

/// The random choices of one case of a property.
pub struct Dice {
    random: TestRng,
    /// Shown if the case fails.
    input: Vec<u8>,
    /// The inputs refused and accepted in all cases so far.
    outcomes: [u64; 2],
}

impl Dice {
    /// Sizes at which arithmetic wraps, or memory runs out.
    const EDGES: [u64; 12] =
        [0, 1, 2, 255, 7999, 65_536, 1 << 27, (1 << 31) - 1, (1 << 32) - 1, 1 << 40, 1 << 63, u64::MAX];

    fn new(seed: u64, outcomes: [u64; 2]) -> Self {
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
        Self { random, input: Vec::new(), outcomes }
    }

    pub fn bits(&mut self) -> u64 {
        self.random.next_u64()
    }

    pub fn within(&mut self, range: Range<usize>) -> usize {
        self.random.random_range(range)
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.within(0..count) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.within(0..choices.len())].clone()
    }

    pub fn list<T>(&mut self, lengths: Range<usize>, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.within(lengths)).map(|_| item(self)).collect()
    }

    /// Up to `most` of the pieces, in any order and with repeats.
    pub fn text(&mut self, most: usize, pieces: &[&str]) -> String {
        self.list(0..most + 1, |dice| dice.pick(pieces)).concat()
    }

    /// Finite values: of any bits, or short as people type them.
    pub fn floats(&mut self, count: usize) -> Vec<f32> {
        let are_short = self.one_in(2);
        let draw = || match are_short {
            true => (self.within(0..4001) as f32 - 2000.0) / self.pick(&[1.0, 8.0, 1000.0]),
            false => f32::from_bits(self.bits() as u32),
        };
        std::iter::repeat_with(draw).filter(|value| value.is_finite()).take(count).collect()
    }

    pub fn edge(&mut self) -> u64 {
        self.pick(&Self::EDGES)
    }

    /// The bytes after a few edits, which may put in the format's own `words`.
    pub fn mutate(&mut self, bytes: impl Into<Vec<u8>>, words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut bytes = bytes.into();
        for _ in 0..self.pick(&[1, 1, 1, 2, 3, 8]) {
            let at = self.within(0..bytes.len() + 1);
            let (some, word) = (self.within(1..24), words[self.within(0..words.len())].as_ref());
            let (removed, inserted) = match self.within(0..12) {
                0 => (1, vec![bytes.get(at).unwrap_or(&0) ^ (1 << self.within(0..8))]),
                1 => (self.pick(&[0, some]), self.list(1..some + 1, |dice| dice.bits() as u8)),
                2 => (self.pick(&[1, some, bytes.len()]), Vec::new()),
                3 => (0, bytes[self.within(0..bytes.len() + 1)..].iter().copied().take(4 * some).collect()),
                4 => {
                    let size = self.pick(&[2, 4, 8]);
                    (size, self.edge().to_le_bytes()[..size].to_vec())
                }
                5 => (4, (self.edge() as u32).to_be_bytes().to_vec()),
                6 | 7 => {
                    self.replace_number(&mut bytes, at);
                    continue;
                }
                8 => (0, word.repeat(self.pick(&[2, some, 300]))),
                _ => (self.pick(&[0, 1, word.len()]), word.to_vec()),
            };
            bytes.splice(at..bytes.len().min(at + removed), inserted);
        }
        bytes
    }

    /// Replaces the first digits from `at` on.
    fn replace_number(&mut self, bytes: &mut Vec<u8>, at: usize) {
        let start = at + bytes[at..].iter().take_while(|byte| !byte.is_ascii_digit()).count();
        let end = start + bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let edge = self.edge().to_string();
        bytes.splice(start..end, self.pick(&[&edge, &edge, "0", "3", "-1", "1e39", "1e-320"]).bytes());
    }

    pub fn mutate_text(&mut self, text: &str, words: &[&str]) -> String {
        let text = String::from_utf8_lossy(&self.mutate(text, words)).into_owned();
        self.note(&text);
        text
    }

    pub fn note(&mut self, input: impl AsRef<[u8]>) {
        self.input = input.as_ref().to_vec();
    }

    /// Writes the case's input to a file.
    pub fn write(&mut self, path: impl AsRef<Path>, input: impl AsRef<[u8]>) {
        // In place, since ext4 waits for the disk whenever a file is emptied and filled again.
        let mut file = std::fs::File::options().create(true).write(true).truncate(false).open(path).unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.set_len(input.as_ref().len() as u64).unwrap();
        self.note(input);
    }

    /// The value, if there is one. An error must blame the input, and name `place`.
    #[track_caller]
    pub fn value_or_refusal<T>(&mut self, outcome: Result<T>, place: &str) -> Option<T> {
        self.outcomes[usize::from(outcome.is_ok())] += 1;
        if let Err(error) = &outcome {
            assert!(matches!(error, Error::Input(text) if text.contains(place)), "unclear: {error:?}");
        }
        outcome.ok()
    }
}

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static LARGEST: Cell<usize> = const { Cell::new(0) };
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// How many times this thread has allocated.
pub fn allocations() -> usize {
    ALLOCATIONS.get()
}

struct Counting;

fn counted(layout: Layout, pointer: *mut u8) -> *mut u8 {
    ALLOCATIONS.set(ALLOCATIONS.get() + 1);
    LARGEST.set(LARGEST.get().max(layout.size()));
    if let Some(seed) = SEED.get().filter(|_| pointer.is_null()) {
        report_before_abort(seed, "runs out of memory");
    }
    pointer
}

// SAFETY: every request goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        counted(layout, unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        counted(layout, unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;
