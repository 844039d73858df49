"""The global rank envelope test of Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import cut
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.plumbing.checks import as_count, as_key, as_numpy, is_eager
from contdpp_jax.reading.tables import as_distances
from contdpp_jax.spatial import summaries
from contdpp_jax.spatial.process import Process
from contdpp_jax.windows.window import as_site


class Envelope(NamedTuple):
    """A 95% global envelope of a summary function, and its test, as ``envelope`` returns them.

    ``observed`` leaves the band from ``lower`` to ``upper`` somewhere only if ``p_value`` is at
    most 0.05. The four curves have the shape of ``radii``, and the unit of the summary function.

    Attributes:
        radii: The ``(r,)`` distances, in the window's unit of length.
        observed: The summary function of the observed pattern.
        lower: The lower boundary of the envelope.
        upper: The upper boundary of the envelope.
        p_value: The Monte Carlo p-value: the share of all curves, the observed one included, that
            are at least as extreme as the observed one.
        central: The pointwise mean of the simulated curves.

    Examples:
        >>> cd.spatial.Envelope._fields
        ('radii', 'observed', 'lower', 'upper', 'p_value', 'central')
    """

    radii: np.ndarray
    observed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: float
    central: np.ndarray


# These statistics take a whole list of patterns in one call.
_BATCHED = (
    summaries.ripley_k,
    summaries.ripley_l,
    summaries.nearest_neighbour,
    summaries.empty_space,
)


def envelope(
    key: Array,
    process: Process,
    points: Any,
    statistic: Callable[..., Any] = summaries.ripley_l,
    num_samples: int = 999,
    *,
    radii: Any = None,
    progress: bool | None = None,
) -> Envelope:
    """Test a model's goodness of fit to a point pattern, with a global rank envelope.

    This is the Monte Carlo test of Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017), which
    covers all distances at once. The observed and simulated curves are ordered by extreme rank
    length: by their most extreme pointwise ranks, with ties broken by the next most extreme. The
    test is two-sided, and is conservative for a process that was fitted to the same points.

    Args:
        key: A PRNG key.
        process: The null model, such as the ``process`` of a ``Fit``.
        points: One ``(n, d)`` observed pattern, in the coordinates of the process's window.
        statistic: The summary function, by default ``ripley_l``. It is called as
            ``statistic(points, window, radii)``, and must give one finite number for each radius.
        num_samples: The number of simulated patterns, which is spatstat's ``nsim``. It must be at
            least 19.
        radii: The ``(r,)`` distances, in the window's unit of length. By default there are 64, up
            to a quarter of the window's least width or 2.5 mean spacings of the points, whichever
            is less.
        progress: Whether to show a bar. By default one appears after two seconds.

    Returns:
        An ``Envelope``, with the 95% global envelope and the p-value.

    Raises:
        ValueError: If ``points`` is not one pattern inside the window, if ``num_samples`` is under
            19, if ``statistic`` gives the wrong shape or a value that is not finite, or if the call
            is under ``jit`` or ``vmap``.

    Examples:
        >>> process = cd.spatial.Process(
        ...     cd.spatial.Gauss(50, 0.06), cd.spatial.Window.box(0, [1, 1])
        ... )
        >>> crowded = np.random.default_rng(0).uniform(0, 0.5, (50, 2))
        >>> cd.spatial.envelope(jax.random.key(0), process, crowded, num_samples=99).p_value
        0.01
    """
    level = 0.05  # The significance level of the envelope.
    points_at_once = 2**20  # A larger simulation is reduced to curves one batch at a time.
    if not isinstance(process, Process) or not callable(statistic):
        raise ValueError(
            "envelope takes a key, a cd.spatial.Process (a fit's is its .process), the points, and "
            f"a function such as ripley_l; got a {type(process).__name__} and {statistic!r}."
        )
    if not is_eager((key, process, points)):
        raise ValueError("envelope ranks its curves on the host. Call it outside jit and vmap.")
    window = process.window
    site = as_site(process.window)
    count = as_count(num_samples, "num_samples", round(1 / level) - 1)
    _, u, mask, _ = site.observed(points, "points")
    if mask.ndim != 1:
        raise ValueError(f"points must be one pattern, got {mask.shape[:-1]}. Test each alone.")
    if radii is None:
        radii = summaries.usual_radii(window, float(process.expected_size()))
    radii = as_distances(radii, "radii", site.header).reshape(-1)

    def curve(x: Any) -> np.ndarray:
        return as_numpy(statistic(x, window, radii), "statistic")

    observed = curve(site.units.restored(site.region.nearest(u[mask])))
    batches = cut(count, max(points_at_once // process.max_points, 2))
    is_one_batch = len(batches) == 1
    simulated = []
    with progress_bar(count, False if is_one_batch else progress, "pattern") as bar:
        for i, batch in enumerate(batches):
            batch_key = key if is_one_batch else jax.random.fold_in(as_key(key), i)
            batch_progress = progress if is_one_batch else False
            patterns = process.simulate(batch_key, len(batch), progress=batch_progress)
            if statistic in _BATCHED:  # A draw with no pair has none within any radius.
                simulated.append(np.nan_to_num(curve(patterns)))
            else:
                simulated.extend(map(curve, patterns))
            bar.add(len(batch))
    curves = np.vstack([observed, *simulated])
    if curves.shape != (count + 1, len(radii)) or not np.isfinite(curves).all():
        raise ValueError(
            f"statistic must give {len(radii)} finite numbers for every pattern, one for each "
            "radius. Pass radii at which it is defined."
        )
    p_values = _p_values(curves)
    accepted = curves[p_values > level]
    return Envelope(
        radii, observed, accepted.min(0), accepted.max(0), float(p_values[0]), curves[1:].mean(0)
    )


def _p_values(curves: np.ndarray) -> np.ndarray:
    """Return each curve's p-value: the share of curves at least as extreme, by rank length."""
    ordered = np.sort(curves, axis=0)
    twice_midranks = np.stack(
        [
            np.searchsorted(column, values, "left") + np.searchsorted(column, values, "right")
            for column, values in zip(ordered.T, curves.T, strict=True)
        ],
        axis=1,
    )
    extremes = np.sort(np.minimum(twice_midranks, 2 * len(curves) - twice_midranks), axis=1)
    # ``unique`` sorts the rows lexicographically, which puts the most extreme curves first.
    _, group, counts = np.unique(extremes, axis=0, return_inverse=True, return_counts=True)
    return np.cumsum(counts)[group.ravel()] / len(curves)
