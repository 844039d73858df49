"""Maximum likelihood against spatstat's minimum contrast, on the same simulated patterns."""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import contdpp_jax as cd
from benchmarks.common import duration, print_table, spatstat_kernel
from benchmarks.peers import run_r

ALPHA = 0.04


def minimum_contrast(patterns: list[np.ndarray]) -> np.ndarray | None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.txt")
        np.savetxt(path, np.vstack([np.insert(x, 0, i, axis=1) for i, x in enumerate(patterns)]))
        output = run_r(
            f"for (p in split(t <- read.table('{path.as_posix()}'), t$V1)) {{"
            "X <- spatstat.geom::ppp(p$V2, p$V3);"
            "f <- dppm(X ~ 1, dppGauss, method='mincon', rmin=0.01, q=0.5);"
            "cat(f$fitted$fixedpar$alpha, '')}"
        )
    return None if output is None else np.array(output.split(), float)


def main(count: int) -> None:
    process = cd.DPP.from_marginal(cd.spectral(spatstat_kernel(100, ALPHA)))
    points, masks = map(np.asarray, process.sample(jax.random.key(0), (count,)))
    patterns = [x[mask] for x, mask in zip(points, masks, strict=True)]
    start = time.perf_counter()
    guess = spatstat_kernel(100, 0.03)
    fits = [cd.fit(guess, x, "marginal", progress=False) for x in tqdm(patterns, disable=None)]
    middle = time.perf_counter()
    ours, theirs = (
        np.array([f.kernel.similarity.scale for f in fits]) * 2**0.5,
        minimum_contrast(patterns),
    )
    methods = [("`cd.fit`", ours, middle - start), ("`dppm`", theirs, time.perf_counter() - middle)]
    print_table(
        ["Method", "Mean alpha", "Mean squared error", "Time a pattern"],
        (
            [name, f"{a.mean():.4f}", f"{np.mean((a - ALPHA) ** 2):.3g}", duration(t / count)]
            for name, a, t in methods
            if a is not None
        ),
    )
    print(f"\n{sum(f.converged for f in fits)} of {count} fits report convergence.")
    if theirs is None:
        print("spatstat is skipped: R or spatstat.model is absent.")
        return
    gain, scale = (theirs - ALPHA) ** 2 - (ours - ALPHA) ** 2, np.mean((theirs - ALPHA) ** 2)
    print(
        f"The error is {gain.mean() / scale:.0%} ± "
        f"{gain.std(ddof=1) / count**0.5 / scale:.0%} lower."
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
