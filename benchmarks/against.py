"""Our own workloads on this code and on an earlier commit, turn by turn in one run.

python -m benchmarks.against [COMMIT [WORKLOAD ...]]
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import duration, print_table
from benchmarks.workloads import WORKLOADS

ROOT = Path(__file__).parents[1]
RELEASED = "9a75fc4"  # It has no walk.
FLOORS = {
    ("spectral", "cold"): 2,
    ("notebook", "each"): 4,
    ("large", "each"): 1.5,
    ("laplacian", "each"): 20,
    ("metropolis", "each"): 30,
    ("gibbs100", "each"): 15,
    ("birth_death", "each"): 5,
}
TURNS = 2  # Each side keeps its best, since other load only ever adds time.


def check_out(commit: str, folder: str) -> None:
    """That commit's package, beside today's benchmarks."""
    archive = subprocess.check_output(["git", "archive", commit, "contdpp_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")


def measure(name: str, folder: str | Path) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.workloads", name]
    settings = {"JAX_ENABLE_X64": "1", **os.environ}
    output = subprocess.check_output(command, cwd=folder, env=settings, text=True)
    return json.loads(output.splitlines()[-1])


def rows(folder: str, names: list[str]) -> Iterator[list[str]]:
    for name in names:
        turns = [[measure(name, where) for where in (folder, ROOT)] for _ in range(TURNS)]
        cells = [name]
        for field in ("each", "cold"):
            then, now = (min(turn[side][field] for turn in turns) for side in (0, 1))
            floor = FLOORS.get((name, field))
            cells += [
                duration(then),
                duration(now),
                f"{then / now:.2f}×" + f" (floor {floor}×)" * bool(floor),
            ]
        yield cells


def main(commit: str = RELEASED, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        try:
            check_out(commit, folder)
        except (OSError, subprocess.CalledProcessError):
            print(f"\nThe comparison with {commit} is skipped: git does not have it here.")
            return
        header = ["Work", "Then", "Now", "Speed-up", "Cold, then", "Cold, now", "Speed-up"]
        print_table(header, rows(folder, list(names or (n for n in WORKLOADS if n != "walk"))))


if __name__ == "__main__":
    main(*sys.argv[1:])
