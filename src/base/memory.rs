//! How much host memory this process may use.

use super::{Result, bad_input, words};
use std::fs;
use std::path::Path;

/// The smallest of the machine's memory, our Slurm job's, and the limits on our control groups and address space.
pub fn limit() -> u64 {
    [physical(), allocation(), control_group(), address_space()]
        .into_iter()
        .flatten()
        .min()
        .unwrap_or(u64::MAX)
}

/// What it can still get: each limit less what counts against it already.
pub fn free() -> u64 {
    let left = |limit: Option<u64>, used: Option<u64>| Some(limit?.saturating_sub(used.unwrap_or(0)));
    let (held, mapped) = (resident(), stated("/proc/self/status", "VmSize:"));
    let rooms =
        [left(Some(limit()), held), left(address_space(), mapped), stated("/proc/meminfo", "MemAvailable:")];
    rooms.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// What it holds now, where the system says.
pub fn resident() -> Option<u64> {
    stated("/proc/self/status", "VmRSS:")
}

fn stated(file: &str, key: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let kilobytes = text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?;
    kilobytes.parse::<u64>().ok()?.checked_mul(1024)
}

/// Refuses `what` before anything is allocated, if it cannot fit. Sizes are floats so that they cannot overflow.
pub fn require(bytes: f64, what: impl std::fmt::Display) -> Result<()> {
    /// Less than this is not worth asking the system about.
    const TRIFLE: f64 = 1e6;
    /// Buffers, and the allocator's own books, need the rest.
    const USABLE: f64 = 0.95;
    let room = if bytes <= TRIFLE { TRIFLE } else { USABLE * free() as f64 };
    if bytes <= room {
        return Ok(());
    }
    Err(bad_input!(
        "{what} needs {} of memory, and this process may use {} more",
        words::bytes(bytes),
        words::bytes(room)
    ))
}

fn physical() -> Option<u64> {
    // SAFETY: sysconf has no preconditions.
    let (pages, size) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(size).ok()?)
}

/// Not every site enforces an allocation through control groups. Zero stands for the whole node.
fn allocation() -> Option<u64> {
    let number = |name: &str| std::env::var(name).ok()?.parse::<u64>().ok().filter(|number| *number > 0);
    let by_cpu = || number("SLURM_MEM_PER_CPU")?.checked_mul(number("SLURM_CPUS_ON_NODE")?);
    number("SLURM_MEM_PER_NODE").or_else(by_cpu)?.checked_mul(1 << 20)
}

fn address_space() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is to a live rlimit.
    let status = unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
    (status == 0 && limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur)
}

/// Slurm puts the limit on an ancestor of the task's own group.
fn control_group() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| fs::read_to_string(Path::new(root).join(group).join(file)).ok();
        let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
        ancestors.filter_map(|group| read(group)?.trim().parse().ok()).min()
    });
    limits.min()
}
