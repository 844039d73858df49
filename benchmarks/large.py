"""Spatial patterns of 10,000 and 100,000 points, and what the methods for them gain at 1,000.

    python -m benchmarks.large [coverage | errors]

``coverage`` fits simulations of 10,000 points instead, and counts the intervals that cover.
``errors`` measures how far the draws, the scores and the estimates are from exact.
"""

import contextlib
import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import duration, peak_bytes, print_table, steady
from benchmarks.spatial import SQUARE, dppm, process_of
from contdpp_jax.plumbing.module import replace
from contdpp_jax.spatial.draws import drawing
from contdpp_jax.spatial.scores import methods, scoring

KEY, SIZES, SIMULATIONS = jax.random.key(0), (10_000, 100_000), 30


def costs(count: int) -> dict[str, tuple[float, float, int]]:
    """Warm seconds, the first call's extra seconds, and the process's peak memory so far."""
    process = process_of("Gauss", count)
    draw = functools.partial(process.simulate, KEY, progress=False)
    found = {"a draw": (*steady(draw, 3), peak_bytes())}
    (x,), radii = draw(), np.linspace(0, 2.5, 64) / count**0.5
    tasks: dict[str, Callable] = {
        "K": lambda: cd.spatial.ripley_k(x, SQUARE, radii),
        "G": lambda: cd.spatial.nearest_neighbour(x, SQUARE, radii),
        "F": lambda: cd.spatial.empty_space(x, SQUARE, radii),
        "a score": lambda: process.log_prob(x),
        "a fit": lambda: cd.spatial.fit(x, SQUARE, progress=False),
    }
    return found | {
        name: (*steady(task, 1 if name == "a fit" else 3), peak_bytes())
        for name, task in tasks.items()
    }


def growth() -> Iterator[list[str]]:
    """Each size runs in a fresh process."""
    commands = ([sys.executable, "-m", "benchmarks.large", str(count)] for count in SIZES)
    small, large = (json.loads(subprocess.check_output(command)) for command in commands)
    for name in small:
        (short, first, less), (long, _, more) = small[name], large[name]
        memory = f"{less / 1e9:.1f} GB", f"{more / 1e9:.1f} GB"
        times = duration(short), duration(long), f"**{long / short:.1f}×**", f"{first:.1f} s"
        yield [name, *times, *memory]


@contextlib.contextmanager
def as_if_small() -> Iterator[None]:
    """Exact draws and one grid, as far as those go."""
    with (
        mock.patch.object(drawing, "_MOST_EXACT", 4096),
        mock.patch.object(methods, "MOST_ON_ONE_GRID", 2048),
        mock.patch.object(scoring, "MOST_ON_ONE_GRID", 2048),
    ):
        yield


def gains() -> Iterator[list[str]]:
    (x,) = process_of("Gauss", 1000).simulate(KEY, progress=False)
    (few,) = process_of("Gauss", 230).simulate(KEY, progress=False)

    def envelope() -> float:
        poisson = cd.spatial.Process(cd.spatial.Gauss(230, 1e-4), SQUARE)
        return cd.spatial.envelope(KEY, poisson, few, num_samples=199, progress=False).p_value

    tasks = {
        "a draw of 1,000 points": lambda: process_of("Gauss", 1000).simulate(KEY),
        "an envelope of 199 draws of 230 points": envelope,
        "a fit of 1,000 points": lambda: cd.spatial.fit(x, SQUARE, progress=False),
    }
    for name, task in tasks.items():
        ours = steady(task, 3)[0]
        with as_if_small():
            peer = steady(task, 1)[0]
        yield [name, duration(ours), f"{duration(peer)}: **{peer / ours:.3g}×**"]
    for contrast, peer in zip("Kg", dppm("Gauss", [x] * 3) or (), strict=False):
        yield [
            f"the same, beside `dppm` on {contrast}",
            "",
            f"{duration(peer)}: {peer / ours:.2g}×",
        ]


def coverage() -> Iterator[list[str]]:
    process = process_of("Gauss", SIZES[0])
    patterns = process.simulate(KEY, SIMULATIONS, progress=False)
    fits = [cd.spatial.fit(x, SQUARE, progress=False) for x in patterns]
    for name in ("intensity", "alpha"):
        truth = float(getattr(process.model, name))
        low, high = np.transpose([found.intervals[name] for found in fits])
        scores = (
            3.92 * (np.array([found.parameters[name] for found in fits]) - truth) / (high - low)
        )
        covered = np.sum((low < truth) & (truth < high))
        yield [
            name,
            f"{covered} of {len(fits)}",
            f"{scores.mean():.2f}",
            f"{scores.std(ddof=1):.2f}",
        ]


def errors() -> Iterator[list[str]]:
    """On the existence limit for draws, where repulsion is strongest, and below it for fits."""
    count = SIZES[1]
    for model in (cd.spatial.Gauss(count, 1.0), cd.spatial.Matern(count, 1.0, 0.5)):
        model = replace(model, alpha=model.max_alpha())
        sizes = cd.spatial.Process(model, SQUARE).sample(KEY, 16).mask.sum(1) / count - 1
        error = f"{sizes.mean():.3%} ± {sizes.std(ddof=1) / len(sizes) ** 0.5:.3%}"
        yield [f"the mean count of {type(model).__name__} draws, on the limit", error]
    (x,) = process_of("Gauss", count).simulate(KEY, progress=False)

    def scores(share: float, overlap: float) -> np.ndarray:
        """At three close values of alpha. ``share`` is that of the usual resolution."""
        with mock.patch.dict(methods._OVERLAPS, {2: (overlap * share**0.5,)}), jax.enable_x64():
            model, resolution = process_of("Gauss", count).model, round(share * count)
            models = (replace(model, alpha=model.alpha * ratio) for ratio in (0.997, 1, 1.003))
            processes = (cd.spatial.Process(m, SQUARE, resolution=resolution) for m in models)
            return np.array([process.log_prob(x) for process in processes])

    exact = scores(1, 3)
    spread = (2 * exact[1] - exact[0] - exact[2]) ** 0.5
    for name, share in (("a score's blocks", 1), ("a fit's coarser blocks", 0.7)):
        change = scores(share, 2) - exact
        shift = (change[2] - change[0]) / 2 / spread
        yield [f"{name}, beside wider ones", f"{change[1]:.2f}; alpha {shift:.3f} standard errors"]


if __name__ == "__main__":
    if sys.argv[1:] == ["coverage"]:
        header = [
            "Parameter",
            "Intervals that cover",
            "Mean error, in standard errors",
            "Its spread",
        ]
        print_table(header, coverage())
    elif sys.argv[1:] == ["errors"]:
        print_table(["With 100,000 points", "Error"], errors())
    elif sys.argv[1:]:
        print(json.dumps(costs(int(sys.argv[1]))))
    else:
        header = ["", "10,000", "100,000", "Ratio", "Compile", "Peak memory", "At 100,000"]
        print_table(header, growth())
        print_table(["", "Time", "By the methods for small patterns"], gains())
