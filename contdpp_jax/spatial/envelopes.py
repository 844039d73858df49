"""The global rank envelope test of Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import cut
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.numerics.checks import as_count, as_key, as_numpy, is_eager
from contdpp_jax.reading.tables import as_distances
from contdpp_jax.spatial import summaries
from contdpp_jax.spatial.process import Process
from contdpp_jax.windows.window import as_site

_LEVEL = 0.05
_POINTS_AT_ONCE = 2**20  # Larger simulations are reduced to curves a batch at a time.
_BATCHED = (
    summaries.ripley_k,
    summaries.ripley_l,
    summaries.nearest_neighbour,
    summaries.empty_space,
)


class Envelope(NamedTuple):
    """The result of ``envelope``. ``central`` is the mean of the simulated curves.

    ``observed`` leaves [``lower``, ``upper``] somewhere only if ``p_value`` is at most 0.05.

    >>> cd.spatial.Envelope._fields
    ('radii', 'observed', 'lower', 'upper', 'p_value', 'central')
    """

    radii: np.ndarray
    observed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: float
    central: np.ndarray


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
    """Test whether the pattern ``points`` could have come from ``process``, at all radii at once.

    ``statistic(points, window, radii)`` gives a curve. The observed curve and ``num_samples``
    simulated ones are ordered by their most extreme ranks, with ties broken by the next most
    extreme. The test is conservative for a process that was fitted to the same points.

    >>> process = cd.spatial.Process(cd.spatial.Gauss(50, 0.06), cd.spatial.Window.box(0, [1, 1]))
    >>> crowded = np.random.default_rng(0).uniform(0, 0.5, (50, 2))
    >>> cd.spatial.envelope(jax.random.key(0), process, crowded, num_samples=99).p_value
    0.01
    """
    if not isinstance(process, Process) or not callable(statistic):
        raise ValueError(
            "envelope takes a key, a cd.spatial.Process (a fit's is its .process), the points, and "
            f"a function such as ripley_l; got a {type(process).__name__} and {statistic!r}."
        )
    if not is_eager((key, process, points)):
        raise ValueError("envelope ranks its curves on the host. Call it outside jit and vmap.")
    window, site = process.window, as_site(process.window)
    count = as_count(num_samples, "num_samples", round(1 / _LEVEL) - 1)
    _, u, mask, _ = site.observed(points, "points")
    if mask.ndim != 1:
        raise ValueError(f"points must be one pattern, got {mask.shape[:-1]}. Test each alone.")
    if radii is None:
        radii = summaries.usual_radii(window, float(process.expected_size()))
    radii = as_distances(radii, "radii", site.header).reshape(-1)

    def curve(x: Any) -> np.ndarray:
        return as_numpy(statistic(x, window, radii), "statistic")

    observed = curve(site.units.restored(site.region.nearest(u[mask])))
    batches = cut(count, max(_POINTS_AT_ONCE // process.max_points, 2))
    is_whole, simulated = len(batches) == 1, []
    with progress_bar(count, False if is_whole else progress, "pattern") as bar:
        for i, batch in enumerate(batches):
            own = key if is_whole else jax.random.fold_in(as_key(key), i)
            patterns = process.simulate(own, len(batch), progress=progress if is_whole else False)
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
    usual = curves[p_values > _LEVEL]
    return Envelope(
        radii, observed, usual.min(0), usual.max(0), float(p_values[0]), curves[1:].mean(0)
    )


def _p_values(curves: np.ndarray) -> np.ndarray:
    """For each curve, the share that are at least as extreme in the order of rank lengths."""
    ordered = np.sort(curves, axis=0)
    twice_midranks = np.stack(
        [
            np.searchsorted(column, values, "left") + np.searchsorted(column, values, "right")
            for column, values in zip(ordered.T, curves.T, strict=True)
        ],
        axis=1,
    )
    extremes = np.sort(np.minimum(twice_midranks, 2 * len(curves) - twice_midranks), axis=1)
    _, kind, counts = np.unique(extremes, axis=0, return_inverse=True, return_counts=True)
    return np.cumsum(counts)[kind.ravel()] / len(curves)
