"""Our own workloads on this code and on an earlier commit, in one run.

    python -m benchmarks.against [COMMIT [WORKLOAD ...]]

Both processes stay alive and take turns, so that a machine whose speed drifts slows both alike.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import duration, print_table
from benchmarks.workloads import WORKLOADS

ROOT = Path(__file__).parents[1]
RELEASED = "9a75fc4"  # It has no walk.
USUAL = list(WORKLOADS)[list(WORKLOADS).index("spectral") :]
FLOORS = {
    ("spectral", "cold"): 2,
    ("notebook", "each"): 4,
    ("large", "each"): 1.5,
    ("laplacian", "each"): 20,
    ("metropolis", "each"): 30,
    ("gibbs100", "each"): 15,
    ("birth_death", "each"): 5,
}
SECONDS, LEAST_TURNS = 3, 3


def check_out(commit: str, folder: str) -> None:
    """That commit's package, beside today's benchmarks."""
    archive = subprocess.check_output(["git", "archive", commit, "contdpp_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")


def start(name: str, folder: str | Path) -> tuple[subprocess.Popen, dict[str, float]]:
    """A process that has made its first call, and how long that took."""
    worker = subprocess.Popen(
        [sys.executable, "-m", "benchmarks.workloads", name, "--serve"],
        cwd=folder,
        env={"JAX_ENABLE_X64": "1", **os.environ},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    return worker, json.loads(worker.stdout.readline())


def again(worker: subprocess.Popen) -> float:
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def rows(folder: str, names: list[str]) -> Iterator[list[str]]:
    for name in names:
        workers, firsts = zip(*(start(name, where) for where in (folder, ROOT)), strict=True)
        turns = [[first["first"] for first in firsts]] if name == "notebook" else []
        while name != "notebook" and (len(turns) < LEAST_TURNS or sum(map(sum, turns)) < SECONDS):
            turns.append([again(worker) for worker in workers])
        for worker in workers:
            worker.communicate()
        sides = zip(zip(*turns, strict=True), firsts, strict=True)
        times = {
            "each": [statistics.median(seconds) / first["items"] for seconds, first in sides],
            "cold": [first["cold"] for first in firsts],
        }
        cells = [name]
        for field, (then, now) in times.items():
            floor = f" (floor {FLOORS[name, field]}×)" if (name, field) in FLOORS else ""
            cells += [duration(then), duration(now), f"{then / now:.2f}×{floor}"]
        yield cells


def main(commit: str = RELEASED, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        try:
            check_out(commit, folder)
        except (OSError, subprocess.CalledProcessError):
            print(f"\nThe comparison with {commit} is skipped: git does not have it here.")
            return
        header = ["Work", "Then", "Now", "Speed-up", "Cold, then", "Cold, now", "Speed-up"]
        print_table(header, rows(folder, list(names or USUAL)))


if __name__ == "__main__":
    main(*sys.argv[1:])
