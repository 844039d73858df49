"""Plots of mixtures, coverage and poses."""

from typing import Any

import numpy as np

from contdpp_jax.applications.mixtures.result import MixtureFit, table_for
from contdpp_jax.applications.mocap import Skeleton, forward_kinematics
from contdpp_jax.plot.axes import Axes, axes_or_new
from contdpp_jax.plumbing.checks import as_numpy


def mixture(
    fit: MixtureFit, data: Any, ax: Axes | None = None, column: int = 0, **options: Any
) -> Axes:
    """Draw a mixture's posterior mean density in one column, over a histogram of the data.

    Each component's part is a thin line, and their sum is dashed.

    Args:
        fit: A ``MixtureFit``.
        data: ``(n,)`` or ``(n, d)`` rows for the histogram, with the columns that were fitted.
        ax: The Axes to draw on. By default a new figure is made.
        column: The index of the column to show.
        **options: Keywords for the ``Axes.plot`` that draws the whole density.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
        >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
        >>> ax = cd.plot.mixture(fit, data)
    """
    values = table_for(fit, data)[:, column]
    ax = axes_or_new(ax)
    x = np.linspace(values.min() - np.ptp(values) / 8, values.max() + np.ptp(values) / 8, 300)
    draws = (fit.weights, fit.means[..., column], fit.covariances[..., column, column])
    flat = [np.asarray(a, float).reshape(-1, a.shape[-1], 1) for a in draws]
    weight, mean, variance = (a[:: max(len(a) // 1000, 1)] for a in flat)
    weighted = weight * np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    parts = weighted.mean(0)
    bins = int(np.clip(3 * len(values) ** 0.5, 10, 80))
    ax.hist(values, bins=bins, density=True, color="0.85")
    ax.plot(x, parts.T, linewidth=1)
    ax.plot(x, parts.sum(0), **{"color": "black", "linestyle": "--", **options})
    ax.set(ylabel="density")
    return ax


def num_clusters(fit: MixtureFit, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the posterior of the number of clusters as bars, with a dot for each chain's estimate.

    Args:
        fit: A ``MixtureFit``.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for ``Axes.bar``.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> data = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()
        >>> fit = cd.RepulsiveMixture(4).fit(jax.random.key(0), data, num_draws=50, burn_in=500)
        >>> ax = cd.plot.num_clusters(fit)
    """
    sizes = np.asarray(fit.num_occupied())
    ax = axes_or_new(ax)
    values = np.arange(sizes.min(), sizes.max() + 1)
    shares = (sizes[..., None] == values).mean(1)
    ax.bar(values, shares.mean(0), **{"color": "0.75", **options})
    ax.plot(values, shares.T, ".", color="black", markersize=3)
    ax.set(xlabel="clusters", ylabel="posterior probability", xticks=values)
    return ax


def coverage(radii: Any, curves: Any, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the mean of some coverage curves, in a band that holds 80% of them at each radius.

    Args:
        radii: The ``(r,)`` radii that were passed to ``diagnostics.coverage``.
        curves: The ``(..., r)`` shares of the data that it returned.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for the ``Axes.plot`` that draws the mean.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> ax = cd.plot.coverage([1, 2, 3], [[0.1, 0.6, 1.0], [0.2, 0.8, 1.0]], label="DPP")
    """
    curves = np.reshape(as_numpy(curves, "curves"), (-1, len(radii)))
    ax = axes_or_new(ax)
    (line,) = ax.plot(radii, curves.mean(0), **options)
    low, high = np.quantile(curves, [0.1, 0.9], axis=0)
    ax.fill_between(radii, low, high, color=line.get_color(), alpha=0.15)
    ax.set(xlabel="radius ε", ylabel="share of data covered")
    return ax


def pose(
    skeleton: Skeleton, frame: Any, ax: Axes | None = None, azimuth: float = 0.0, **options: Any
) -> Axes:
    """Draw one frame of a motion as a stick figure, with y up and the root at the origin.

    Args:
        skeleton: A ``mocap.Skeleton``.
        frame: ``(channels,)`` values, such as one row of ``Motion.frames``. Angles are in degrees.
        ax: The Axes to draw on. By default a new figure is made.
        azimuth: The direction of view about the y axis, in degrees. At 0 it is along the z axis.
        **options: Keywords for ``Axes.plot``.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If ``frame`` is not a single frame of this skeleton.

    Examples:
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
    gaps = np.full((1, len(x) - 1), np.nan)  # A NaN after each bone lets one line draw them all.
    style: dict[str, Any] = {"linewidth": 2.5, "solid_capstyle": "round", **options}
    ax = axes_or_new(ax)
    ax.plot(*(np.vstack([v[ends], gaps]).T.ravel() for v in (x, y)), **style)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
