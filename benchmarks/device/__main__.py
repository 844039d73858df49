"""Check the main jobs against independent answers on JAX's default device, and time them.

The report is in Markdown. The exit status is 1 if any row fails.
"""

import argparse
import functools
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.common import duration, print_table
from benchmarks.device import tasks, workers
from benchmarks.device.assumptions import ASSUMPTIONS
from benchmarks.device.jobs import JOBS

HEADER = ["Row", "Check", "First call", "A warm call makes", "In", "Peak memory", "Beside the CPU"]


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    known = [*JOBS, *ASSUMPTIONS]
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", default=known, help=f"any of {', '.join(known)}; by default all")
    add("--error", type=float, default=1.0, help="a factor on each scale, to see the checks fail")
    add("--at-once", type=int, default=tasks.CORES, help="the most rows that compile side by side")
    add("--limit", type=float, default=240.0, help="the seconds that a row may take to compile")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(known):
        parser.error(f"no row is called {', '.join(sorted(unknown))}. See --help for the names.")
    if options.at_once < 1:
        parser.error("--at-once must be at least 1.")
    return options


def _tasks(name: str, error: float, has_peer: bool) -> list[workers.Task]:
    if name in ASSUMPTIONS:
        return [functools.partial(tasks.assumption, name)]
    peers = [False, True] if has_peer else [False]
    return [functools.partial(tasks.job, name, error, is_peer) for is_peer in peers]


def _check(found: list[dict[str, Any]]) -> tuple[bool, str]:
    """Whether a row has passed, and why."""
    for task, place in zip(found, ("", "on the CPU, "), strict=False):
        if "error" in task:
            return False, place + task["error"]
    return found[0]["verdict"]


def _figures(ours: dict[str, Any], peer: dict[str, Any] | None = None) -> list[str]:
    if "warm" not in ours:
        return [""] * 5
    made = f"{ours['count']:,} {ours['unit']}"
    cells = [duration(ours["first"]), made, duration(ours["warm"]), f"{ours['peak'] / 1e9:.1f} GB"]
    if peer is None or "warm" not in peer:
        return [*cells, ""]
    ratio = peer["warm"] / peer["count"] / (ours["warm"] / ours["count"])
    return [*cells, f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×"]


def main(arguments: Sequence[str] | None = None) -> int:
    options, start = _options(arguments), time.monotonic()
    # The processes share one GPU, so none may reserve most of its memory, as JAX does by default.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["TQDM_DISABLE"] = "1"
    ((_, (machine,)),) = workers.run({"": [tasks.machine]}, 1, 240)
    if "error" in machine:
        sys.exit(f"JAX could not start its default device: {machine['error']}")
    print(machine["title"], flush=True)
    rows = {
        name: _tasks(name, options.error, machine["platform"] != "cpu") for name in options.rows
    }
    at_once = 1 if machine["platform"] == "tpu" else options.at_once  # A TPU serves one process.
    failed, notes = [], []

    def table() -> Iterator[list[str]]:
        for name, found in workers.run(rows, at_once, options.limit):
            is_right, detail = _check(found)
            if not is_right:
                failed.append(name)
            if "figures" in found[0]:
                notes.append(f"- `{name}`: {found[0]['figures']}.")
            yield [f"`{name}`", f"{'ok' if is_right else 'FAILED'}: {detail}", *_figures(*found)]

    print_table(HEADER, table())
    ending = f"FAILED: {', '.join(failed)}." if failed else "Every row passed."
    print("", *sorted(notes), "", f"{ending} That took {time.monotonic() - start:.0f} s.", sep="\n")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
