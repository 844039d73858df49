"""The time and memory of a spatial fit, beside spatstat's ``dppm``, and of a posterior by NUTS."""

import json
import subprocess
import sys
import time

import jax
import numpy as np
import numpyro
from numpyro import diagnostics, distributions, infer

import contdpp_jax as cd
from benchmarks.common import duration, once, peak_bytes, print_table
from benchmarks.peers import run_r
from contdpp_jax.numpyro import DPPDistribution

SQUARE = cd.spatial.Window.box([0, 0], [1, 1])
CASES = [("Gauss", 100, 9), ("Matern", 100, 5)]
SHARE = 0.8  # Alpha is this share of its limit.


def process_of(family: str, count: int) -> cd.spatial.Process:
    make, shape = getattr(cd.spatial, family), () if family == "Gauss" else (2,)
    alpha = SHARE * make(count, 1, *shape).max_alpha()
    return cd.spatial.Process(make(count, alpha, *shape), SQUARE)


def fits(family: str, patterns: list[np.ndarray]) -> dict[str, float]:
    """The first fit is the cold one. Any shape parameter is estimated too."""
    times = []
    for x in patterns:
        start = time.perf_counter()
        found = cd.spatial.fit(x, SQUARE, family, progress=False)
        times.append([time.perf_counter() - start, once(lambda found=found: found.intervals)])
    warm, intervals = np.median(times[1:], axis=0)
    return {"cold": times[0][0], "warm": warm, "intervals": intervals, "peak": peak_bytes()}


def dppm(family: str, patterns: list[np.ndarray]) -> list[float] | None:
    """Median seconds with the default contrast, which is K, and with the pair correlation."""
    rows = ",\n".join("c(" + ",\n".join(map(str, x.ravel())) + ")" for x in patterns)
    output = run_r(
        f"P <- lapply(list({rows}), function(v) ppp(v[c(TRUE, FALSE)], v[c(FALSE, TRUE)]))\n"
        "for (s in c('K', 'pcf')) cat(median(sapply(P, function(X) "
        f"system.time(dppm(X ~ 1, dpp{family}, statistic=s))[[3]])), '')"
    )
    return None if output is None else list(map(float, output.split()))


def row(family: str, count: int, repeats: int) -> list[str]:
    """The fits run in a fresh process, whose peak memory is theirs."""
    process, key = process_of(family, count), jax.random.key(0)
    patterns = process.simulate(key, repeats, progress=False)
    drawing = once(lambda: process.simulate(key, repeats, progress=False)) / repeats
    command = [sys.executable, "-m", "benchmarks.spatial", family]
    given = json.dumps([x.tolist() for x in patterns])
    output = subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True)
    ours, theirs = json.loads(output.stdout), dppm(family, patterns[1:])
    peer = [f"{duration(t)}: **{t / ours['warm']:.2g}×**" for t in theirs or ()] or ["skipped"] * 2
    times = map(duration, (ours["intervals"], ours["cold"], drawing))
    return [
        f"{family}, {count}",
        duration(ours["warm"]),
        *peer,
        *times,
        f"{ours['peak'] / 1e9:.1f} GB",
    ]


def posterior() -> str:
    """One chain for 100 points, with its compilation and warm-up."""
    x = process_of("Gauss", 100).simulate(jax.random.key(0), progress=False)[0]

    def model() -> None:
        intensity = numpyro.sample("intensity", distributions.LogNormal(np.log(100), 1.0))
        share = numpyro.sample("share", distributions.Uniform())
        gauss = cd.spatial.Gauss(intensity, share * cd.spatial.Gauss(intensity, 1.0).max_alpha())
        numpyro.sample("x", DPPDistribution(cd.spatial.Process(gauss, SQUARE)), obs=x)

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=500, progress_bar=False)
    seconds = once(lambda: (mcmc.run(jax.random.key(0)), mcmc.get_samples()))
    least = min(map(diagnostics.effective_sample_size, mcmc.get_samples(True).values()))
    return f"NUTS: 200 + 500 draws in {duration(seconds)}, least effective size {least:.0f}."


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(fits(sys.argv[1], list(map(np.array, json.load(sys.stdin))))))
    else:
        header = ["Points", "Fit", "`dppm`, K", "`dppm`, g", "Intervals", "First fit", "A draw"]
        print_table([*header, "Peak memory"], (row(*case) for case in CASES))
        print("\n" + posterior())
