"""Gibbs sweeps of a 15-DPP on an interval, beside independent draws."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import contdpp_jax as cd
from benchmarks.common import print_table

PAPER = {0.01: ("0.08 / 0.39", "0.11 / 0.98"), 0.001: ("0.10 / 0.92", "0.11 / 0.98")}


def main(data: Path | None, out: Path) -> None:
    figure, rows, key = Figure(figsize=(9, 3.2), layout="constrained"), [], jax.random.key(0)
    for ax, (variance, printed) in zip(figure.subplots(1, 2), PAPER.items(), strict=True):
        kernel = cd.Kernel(cd.quality.Uniform(-0.5, 0.5), cd.similarity.Gaussian(variance**0.5))
        chains = cd.run_chains(
            key, cd.Gibbs(kernel, 15), num_chains=100, num_draws=100, burn_in=100, progress=False
        )
        independent = cd.KDPP(cd.nystrom(key, kernel, 100), 15).sample(key, (100, 100))
        for name, points, theirs in zip(
            ("Gibbs", "Nyström"), (chains.points, independent), printed, strict=True
        ):
            movement = cd.diagnostics.average_movement(points)
            ours = f"{movement:.3f} / {cd.diagnostics.ess_coefficient(points):.2f}"

            rows.append([variance, name, ours, theirs])
        cd.plot.points(chains.points[0, :30], ax, c=list(range(15)) * 30, cmap="tab20")
        ax.set(title=f"σ² = {variance}, coloured by label", ylabel="sweep")
    figure.savefig(out / "mixing.png", dpi=80)
    print_table(["σ²", "Sampler", "Movement / α", "Paper"], rows)
