"""How well 50 perturbed poses cover the dance data, over 100 runs."""

import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import contdpp_jax as cd
from benchmarks.common import print_table

RUNS, K = 100, 50


def rivals(frames: np.ndarray, components: int | None, method: str) -> dict[str, np.ndarray]:
    """Poses about random frames: repulsive, independent from q², and variance-matched."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The paper's setting has no repulsion, as we report.
        moves = np.asarray(
            cd.diverse_perturbations(
                jax.random.key(0), frames, np.zeros(62), K, components, method, shape=RUNS
            )
        )
    values, vectors = np.linalg.eigh(np.cov(frames.T))
    axes = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1][: components or 56]
    inflation = np.sqrt(moves.var((0, 1)).sum() / (axes**2).sum())
    noise, centres = rng.normal(size=(RUNS, K, len(axes))) @ axes, rng.choice(frames, (RUNS, 1))
    return {
        "DPP": centres + moves,
        "i.i.d.": centres + noise / 2,
        "matched i.i.d.": centres + inflation * noise,
    }


def main(data: Path | None, out: Path) -> None:
    if data is None:
        print("Skipped: give --data.")
        return
    frames = np.concatenate([cd.mocap.read_amc(p).frames for p in sorted(data.glob("mocap/*.amc"))])
    figure, rows, radii = (
        Figure(figsize=(9, 3.2), layout="constrained"),
        [],
        np.linspace(0, 1500, 76),
    )
    panels = dict(zip([(None, "rff"), (4, "spectral")], figure.subplots(1, 2), strict=True))
    for components, method in [(None, "rff"), (None, "spectral"), (4, "spectral"), (2, "spectral")]:
        cells = []
        for name, poses in rivals(frames, components, method).items():
            gaps = np.array([cdist(frames, x).min(1) for x in poses])
            spacing = np.mean([np.sort(cdist(x, x), axis=1)[:, 1] for x in poses])
            cells.append([gaps.mean(), gaps.max(1).mean(), spacing])
            if ax := panels.get((components, method)):
                cd.plot.coverage(
                    radii, cd.diagnostics.coverage(frames, poses, radii), ax, label=name
                )
                ax.set_title(f"{components or 56} components, {method}")
                ax.legend(loc="lower right")
        rows.append(
            [
                components or 56,
                method,
                *(" / ".join(f"{v:.1f}" for v in c) for c in np.transpose(cells)),
            ]
        )
    figure.savefig(out / "coverage.png", dpi=80)
    print("Each cell is DPP / i.i.d. / variance-matched i.i.d.")
    print_table(
        [
            "Components",
            "Method",
            "Mean distance to a pose",
            "ε that covers all",
            "Nearest neighbour",
        ],
        rows,
    )

    skeleton = cd.mocap.read_asf(next(data.glob("mocap/*.asf")))
    joints = np.concatenate(
        [cd.mocap.read_amc(p, wrap=True).frames for p in sorted(data.glob("mocap/*.amc"))]
    )
    joints[:, :6] = 0  # The root's place and heading stay fixed.
    poses = cd.diverse_perturbations(jax.random.key(0), joints, joints[400], 7, components=4)
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    for i, (ax, pose) in enumerate(
        zip(figure.subplots(1, 8, sharex=True, sharey=True), [joints[400], *poses], strict=True)
    ):
        cd.plot.pose(skeleton, pose, ax, azimuth=25, color="C0" if i else "black")
    figure.savefig(out / "poses.png", dpi=80)
