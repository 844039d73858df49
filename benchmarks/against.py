"""Our own workloads on this code and on an earlier commit, turn by turn in one run.

python -m benchmarks.against COMMIT [WORKLOAD ...]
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
            cells += [duration(then), duration(now), f"{then / now:.2f}×"]
        yield cells


def main(commit: str, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        check_out(commit, folder)
        header = ["Work", "Then", "Now", "Speed-up", "Cold, then", "Cold, now", "Speed-up"]
        print_table(header, rows(folder, list(names or WORKLOADS)))


if __name__ == "__main__":
    main(*sys.argv[1:])
