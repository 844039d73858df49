"""Maximum likelihood against spatstat's minimum contrast, on patterns that spatstat simulated.

Both are told the shape parameter, without which alphas of different shapes cannot be compared.
``dppm`` fits K and the pair correlation, each with its defaults and with the settings of
Lavancier, Møller and Rubak, and is credited with the best of the four in each family. A last row
gives it the better of the two with their defaults.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from tqdm import tqdm

import contdpp_jax as cd
from benchmarks.common import duration, print_table
from benchmarks.peers import run_r

INTENSITY, SHARE = 100, 0.8  # Alpha is this share of its limit.
SHAPES = {
    "Gauss": {},
    "Matern": {"nu": 2},
    "Cauchy": {"nu": 2},
    "Bessel": {"sigma": 2},
    "PowerExp": {"nu": 4},
}
CONTRASTS = {
    "K": "statistic='K'",
    "K, tuned": "statistic='K', q=0.5, rmin=0.01",
    "g": "statistic='pcf'",
    "g, tuned": "statistic='pcf', q=0.5, rmin=0.01",
}


def true_alpha(family: str) -> float:
    return SHARE * float(getattr(cd.spatial, family)(INTENSITY, 1, **SHAPES[family]).max_alpha())


def contrasts_for(family: str) -> list[str]:
    """A fit of K takes PowerExp most of a minute, so that family gets g alone."""
    return [name for name in CONTRASTS if family != "PowerExp" or name.startswith("g")]


def by_spatstat(family: str, count: int) -> list[dict] | None:
    """For each pattern: its points, and each contrast's alpha and seconds."""
    shape = "".join(f", {name}={value}" for name, value in SHAPES[family].items())
    fits = "".join(
        f"t <- system.time(f <- dppm(X ~ 1, dpp{family}(d=2{shape}), {CONTRASTS[name]}))[[3]];"
        "cat(f$fitted$fixedpar$alpha, t, '');"
        for name in contrasts_for(family)
    )
    output = run_r(
        f"set.seed({list(SHAPES).index(family)}); options(digits=12);"
        f"m <- dpp{family}(lambda={INTENSITY}, alpha={true_alpha(family)}, d=2{shape});"
        f"for (X in simulate(m, nsim={count}, verbose=FALSE)) "
        f"{{{fits} cat(rbind(X$x, X$y), '\\n')}}"
    )
    if output is None:
        return None
    used = 2 * len(contrasts_for(family))
    rows = [list(map(float, line.split())) for line in output.splitlines() if line.strip()]
    return [{"alpha": r[:used:2], "time": r[1:used:2], "points": r[used:]} for r in rows]


def by_likelihood(family: str, patterns: list[dict]) -> np.ndarray:
    """For each pattern: alpha, its interval, the seconds of both, and whether it converged."""
    window, rows = cd.spatial.Window.box([0, 0], [1, 1]), []
    for pattern in tqdm(patterns, desc=family, disable=None):
        points, start = np.reshape(pattern["points"], (-1, 2)), time.perf_counter()
        found = cd.spatial.fit(points, window, family, fixed=SHAPES[family], progress=False)
        middle, interval = time.perf_counter(), found.intervals["alpha"]
        times = middle - start, time.perf_counter() - middle
        rows.append([found.parameters["alpha"], *interval, *times, found.converged])
    return np.array(rows)


def compare(results: dict[str, list[dict]]) -> None:
    rows, errors, untuned, covered = [], [], [], []
    for family, patterns in results.items():
        truth, ours = true_alpha(family), by_likelihood(family, patterns)
        theirs = (np.array([p["alpha"] for p in patterns]) / truth - 1) ** 2
        best = theirs.mean(0).argmin()
        errors.append(np.stack([theirs[:, best], (ours[:, 0] / truth - 1) ** 2]))
        usual = theirs[:, ::2]
        untuned.append(np.stack([usual[:, usual.mean(0).argmin()], errors[-1][1]]))
        covered.append((ours[:, 1] <= truth) & (truth <= ours[:, 2]))
        times = np.median([p["time"] for p in patterns], axis=0)
        rows.append(
            [
                family,
                contrasts_for(family)[best],
                *summarised(errors[-1:], covered[-1:]),
                f"{ours[:, 5].mean():.0%}",
                " / ".join(map(duration, np.median(ours[:, 3:5], axis=0))),
                " / ".join(duration(t) for t in times[::2]),
            ]
        )
    header = ["Family", "Best contrast", "Its error", "Ours", "Ratio", "Covered", "Converged"]
    for name, chosen in ("the best in each", errors), ("the better default in each", untuned):
        rows.append(["All", name, *summarised(chosen, covered), "", "", ""])
    print_table([*header, "Fit / intervals", "`dppm`, K / g"], rows)


def summarised(errors: list[np.ndarray], covered: list[np.ndarray]) -> list[str]:
    """Mean squared relative errors, their ratio and the coverage, with standard errors."""
    theirs, ours = np.mean([e.mean(1) for e in errors], axis=0)
    gaps = [(e[0] - theirs / ours * e[1]) / ours for e in errors]
    noise = np.sqrt(sum(g.var(ddof=1) / len(g) for g in gaps)) / len(gaps)
    share, count = np.concatenate(covered).mean(), sum(map(len, covered))
    return [
        f"{theirs:.4f}",
        f"{ours:.4f}",
        f"{theirs / ours:.2f} ± {noise:.2f}",
        f"{100 * share:.1f} ± {100 * (share * (1 - share) / count) ** 0.5:.1f}%",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=60, help="patterns of each family")
    parser.add_argument("--keep", type=Path, help="a file that keeps spatstat's half between runs")
    arguments = parser.parse_args()
    kept = arguments.keep
    results = json.loads(kept.read_text()) if kept and kept.exists() else {}
    for family in (name for name in SHAPES if name not in results):
        results[family] = by_spatstat(family, arguments.count)
        if results[family] is None:
            raise SystemExit("This needs R with the package spatstat.model.")
        if kept:
            kept.write_text(json.dumps(results))
    compare(results)


if __name__ == "__main__":
    main()
