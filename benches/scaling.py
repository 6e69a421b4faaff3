"""How peak memory and time grow with particles, steps and dimension: python3 benches/scaling.py"""

import shutil
import tempfile
from pathlib import Path

from common import machine, run

# The paper's game, with a cost on every coordinate. Two short epochs touch all the memory that a run uses.
SCRIPT = """
let d = param("d", 2);
let chase = game(#{
    initial: gaussian(ones(d), 0.1),
    running: 10 * kernel(|x, y| exp(sum(x - y) / d)),
    terminal: potential(|x| norm2(x + 1)),
});
solve(chase, #{
    particles: param("n", 1), steps: param("m", 1), epochs: 2, tolerance: 0, updates: 20,
    flow: #{ updates: 50, hidden: [16], integrator: "euler" },
});
"""

# A feedback policy's work is in its rounds, so here n is the paths of one round.
NOISY = """
let d = param("d", 2);
let herd = game(#{
    initial: gaussian(ones(d), 0.1),
    noise: 0.5,
    running: potential(|x| norm2(x - average(|y| y))),
    terminal: potential(|x| sum(cosh(x))),
});
let n = param("n", 1);
solve(herd, #{
    particles: n, batch: n, steps: param("m", 1), epochs: 1, updates: 10,
    flow: #{ updates: 50, hidden: [16] },
});
"""

# The forces within a crowd, under a kernel that does not factor.
CROWD = """
let crowd = sample(gaussian(zeros(param("d", 2)), 1), param("n", 1));
let began = timestamp();
gradient(kernel(|x, y| KERNEL), crowd);
print(began.elapsed);
"""
KERNELS = ["exp(-norm2(x - y))", "exp(-norm(x - y))"]
CROWDS = [10_000, 100_000, 1_000_000]

NOISY_SIZES = [(10_000, 20, 2), (100_000, 20, 2), (10_000, 200, 2), (10_000, 20, 20)]
SIZES = [(10_000, 20, 2), (100_000, 20, 2), (1_000_000, 20, 2), (10_000, 200, 2), (10_000, 20, 20)]


def table(text: str, sizes: list[tuple[int, int, int]]) -> None:
    print("| n | m | d | peak memory, MB | bytes / (n m d) | CPU µs / (n m d) |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(scratch) / "scaling.rhai"
        script.write_text(text)
        for n, m, d in sizes:
            done = run(script, Path(scratch) / "run", n=n, m=m, d=d)
            shutil.rmtree(done.folder)
            size = n * m * d
            memory = f"{done.peak_bytes / 1e6:.0f} | {done.peak_bytes / size:.0f}"
            print(f"| {n:,} | {m} | {d} | {memory} | {1e6 * done.cpu_seconds / size:.2f} |", flush=True)


def crowds() -> None:
    print(f"| kernel | d | {' | '.join(f'n = {n:,}' for n in CROWDS)} |\n|---|---|{'---|' * len(CROWDS)}")
    with tempfile.TemporaryDirectory() as scratch:
        script, folder = Path(scratch) / "crowd.rhai", Path(scratch) / "run"

        def seconds(n: int, d: int) -> float:
            shutil.rmtree(folder, ignore_errors=True)
            return float(run(script, folder, n=n, d=d).printed.split()[0])

        for kernel in KERNELS:
            script.write_text(CROWD.replace("KERNEL", kernel))
            for d in (1, 2, 3):
                cells = [f"{1e3 * min(seconds(n, d) for _ in range(3)):.1f} ms" for n in CROWDS]
                print(f"| `{kernel}` | {d} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    print(machine())
    table(SCRIPT, SIZES)
    print("\nWith noise:\n")
    table(NOISY, NOISY_SIZES)
    print("\nSums over pairs:\n")
    crowds()


if __name__ == "__main__":
    main()
