"""Total variation of Nyström and RFF from the true k-DPP, and the eigenvalues that explain it."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import contdpp_jax as cd
from benchmarks.common import gaussian_kernel, print_table

K, RANK, REPEATS, VARIANCES = 10, 100, 3, (0.1, 0.5, 1.0, 2.0, 5.0)


def distances(dim: int, variance: float) -> list[float]:
    """With the paper's i.i.d. landmarks; each the mean over fresh landmarks or frequencies."""
    kernel = gaussian_kernel(dim, variance**0.5)
    exact = cd.KDPP(cd.spectral(kernel, 128 if dim == 1 else 512, exact=True), K)
    values = []
    for key in jax.random.split(jax.random.key(dim), REPEATS):
        features, draws = jax.random.split(key)
        spectra = cd.nystrom(features, kernel, RANK, "iid"), cd.rff(features, kernel, RANK)
        values.append(
            [cd.diagnostics.total_variation(draws, cd.KDPP(s, K), exact).value for s in spectra]
        )
    return np.mean(values, axis=0).tolist()


def main(data: Path | None, out: Path) -> None:
    figure = Figure(figsize=(12, 3), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    rows = []
    for ax, dim in zip(panels, (1, 5, 10), strict=True):
        table = np.array([distances(dim, variance) for variance in VARIANCES])
        for name, values in zip(("Nyström", "RFF"), table.T, strict=True):
            ax.semilogx(VARIANCES, values, "o-", label=name)
            rows.append([dim, name, *(f"{v:.2f}" for v in values)])
        ax.set(title=f"d = {dim}", xlabel="σ²", ylabel="total variation", ylim=(-0.03, 1.03))
        cd.plot.eigenvalues(cd.spectral(gaussian_kernel(dim, 1.0), 30), last, label=f"d = {dim}")
    panels[0].legend()
    last.legend()
    last.set_title("σ² = 1")
    figure.savefig(out / "approximation.png", dpi=80)
    print_table(["d", "Method", *(f"σ² = {v:g}" for v in VARIANCES)], rows)
