"""Mixtures, coverage and poses."""

from typing import Any

import numpy as np

from contdpp_jax.applications.mixtures.result import MixtureFit, table_for
from contdpp_jax.applications.mocap import Skeleton, forward_kinematics
from contdpp_jax.numerics.checks import as_numpy
from contdpp_jax.plot.axes import Axes, axes_or_new


def mixture(
    fit: MixtureFit, data: Any, ax: Axes | None = None, column: int = 0, **options: Any
) -> Axes:
    """The posterior mean density of one column, and each component's part, over a histogram.

    >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
    >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
    >>> ax = cd.plot.mixture(fit, data)
    """
    values, ax = table_for(fit, data)[:, column], axes_or_new(ax)
    x = np.linspace(values.min() - np.ptp(values) / 8, values.max() + np.ptp(values) / 8, 300)
    draws = (fit.weights, fit.means[..., column], fit.covariances[..., column, column])
    flat = [np.asarray(a, float).reshape(-1, a.shape[-1], 1) for a in draws]
    weight, mean, variance = (a[:: max(len(a) // 1000, 1)] for a in flat)
    parts = (
        weight * np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    ).mean(0)
    ax.hist(values, bins=int(np.clip(3 * len(values) ** 0.5, 10, 80)), density=True, color="0.85")
    ax.plot(x, parts.T, linewidth=1)
    ax.plot(x, parts.sum(0), **{"color": "black", "linestyle": "--", **options})
    ax.set(ylabel="density")
    return ax


def num_clusters(fit: MixtureFit, ax: Axes | None = None, **options: Any) -> Axes:
    """The posterior of the number of clusters, with a dot for what each chain says.

    >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
    >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
    >>> ax = cd.plot.num_clusters(fit)
    """
    sizes, ax = np.asarray(fit.num_occupied()), axes_or_new(ax)
    values = np.arange(sizes.min(), sizes.max() + 1)
    shares = (sizes[..., None] == values).mean(1)
    ax.bar(values, shares.mean(0), **{"color": "0.75", **options})
    ax.plot(values, shares.T, ".", color="black", markersize=3)
    ax.set(xlabel="clusters", ylabel="posterior probability", xticks=values)
    return ax


def coverage(radii: Any, curves: Any, ax: Axes | None = None, **options: Any) -> Axes:
    """The mean of ``diagnostics.coverage`` curves, in a band that holds 80% of them.

    >>> ax = cd.plot.coverage([1, 2, 3], [[0.1, 0.6, 1.0], [0.2, 0.8, 1.0]], label="DPP")
    """
    curves, ax = np.reshape(as_numpy(curves, "curves"), (-1, len(radii))), axes_or_new(ax)
    (line,) = ax.plot(radii, curves.mean(0), **options)
    ax.fill_between(
        radii, *np.quantile(curves, [0.1, 0.9], axis=0), color=line.get_color(), alpha=0.15
    )
    ax.set(xlabel="radius ε", ylabel="share of data covered")
    return ax


def pose(
    skeleton: Skeleton, frame: Any, ax: Axes | None = None, azimuth: float = 0.0, **options: Any
) -> Axes:
    """A stick figure of one frame, with y up and the root centred, seen from ``azimuth`` degrees.

    >>> offsets, axes = np.array([[0, 0, 0], [2.0, 0, 0]]), np.stack([np.eye(3)] * 2)
    >>> arm = cd.mocap.Skeleton(offsets, axes, ("root", "arm"), (-1, 0), ((), ("rz",)))
    >>> ax = cd.plot.pose(arm, [30.0])
    """
    joints = np.asarray(forward_kinematics(skeleton, frame))
    if joints.ndim != 2:
        raise ValueError(f"frame must have shape ({len(skeleton.channels)},). Index one frame.")
    x, y, z = (joints - joints[0]).T
    x = x * np.cos(np.deg2rad(azimuth)) - z * np.sin(np.deg2rad(azimuth))
    ends = np.array([skeleton.parents[1:], range(1, len(x))])
    gaps = np.full((1, len(x) - 1), np.nan)
    style: dict[str, Any] = {"linewidth": 2.5, "solid_capstyle": "round", **options}
    ax = axes_or_new(ax)
    ax.plot(*(np.vstack([v[ends], gaps]).T.ravel() for v in (x, y)), **style)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
