"""``run_chains``, which runs a sampler's chains side by side, and its result ``Chains``.

The loop itself is in ``execution/chains.py``. This file checks the arguments before a run, and
afterwards warns of chains that have not mixed or that reached their largest size.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution.chains import Schedule, run_steps
from contdpp_jax.execution.policy import Options
from contdpp_jax.mcmc.convergence import warn_if_unmixed
from contdpp_jax.mcmc.sampler import ChainState, Sampler, unless_nan
from contdpp_jax.plumbing.checks import as_count, as_key, is_traced, warn, warn_from
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import is_inside_checked
from contdpp_jax.processes.statistics import set_statistics
from contdpp_jax.routes.base import TruncationWarning
from contdpp_jax.routes.refusals import refuse_gradient


class Chains(Module):
    """The result of ``run_chains``.

    Attributes:
        points: The ``(chains, draws, n, d)`` points of the draws that were kept.
        mask: ``(chains, draws, n)`` booleans, true where a slot holds a point.
        info: The sampler's information about each draw, as a named tuple of ``(chains, draws)``
            arrays. Each sampler lists its fields.
        state: The last ``ChainState`` of every chain. Pass it as ``initial`` to continue the run.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
        >>> chains = cd.run_chains(
        ...     jax.random.key(0), cd.Gibbs(kernel, 5), num_chains=4, num_draws=9
        ... )
        >>> chains.to_dict()["posterior"]["spacing"].shape
        (4, 9)
    """

    points: Array
    mask: Array
    info: Any
    state: ChainState

    def to_dict(self) -> dict[str, dict[str, np.ndarray]]:
        """Convert the run for ``arviz.from_dict(d)``, or ``from_dict(**d)`` before ArviZ 1.0.

        Judge convergence by the statistics, which ignore the order of the points. The points'
        labels mix slowly, and need not mix at all.

        Returns:
            Two dictionaries of NumPy arrays, whose leading axes are ``(chains, draws)``. That under
                ``"posterior"`` holds the ``points``, which are NaN where absent, and the statistics
                ``size``, ``centre``, ``spread`` and ``spacing``. That under ``"sample_stats"``
                holds the fields of ``info``.
        """
        present = np.where(np.asarray(self.mask)[..., None], self.points, np.nan)
        posterior = {"points": present, **set_statistics(PointSet(self.points, self.mask))}
        groups = {"posterior": posterior, "sample_stats": self.info._asdict()}
        return jax.tree.map(np.asarray, groups)


def run_chains(
    key: Array,
    sampler: Sampler,
    *,
    num_chains: int | None = None,
    num_draws: int = 100,
    burn_in: int = 0,
    thin: int = 1,
    initial: Any = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Chains:
    """Run Markov chains side by side, for ``burn_in + num_draws * thin`` steps each.

    An eager run gives a ``ConvergenceWarning`` if its chains plainly disagree, and a
    ``TruncationWarning`` if a set grew as large as the sampler allows. The four counts are static
    under ``jit``.

    Args:
        key: A PRNG key. Use a new one when continuing a run.
        sampler: A ``Gibbs``, ``Metropolis`` or ``BirthDeath`` sampler.
        num_chains: The number of chains. By default it is as many as ``initial`` has, or else 4.
        num_draws: The number of draws to keep from each chain. No others are held in memory.
        burn_in: The number of steps to discard at the start.
        thin: The number of steps for each draw that is kept.
        initial: Where to start: an earlier run or its ``state``, or points or a ``PointSet``.
            Points are ``(n, d)`` for all chains, or ``(chains, n, d)``. By default each chain draws
            its own start.
        progress: Whether to show a bar. By default one appears after two seconds of an eager call.
        mesh: A mesh of devices, over which the chains are split. It does not change the draws.
        batch_size: The most chains to run at once, which bounds the memory used beside the result.
            It does not change the draws. By default it suits the device.

    Returns:
        A ``Chains``, whose points have shape ``(num_chains, num_draws, n, d)``. Under a trace, a
            chain that breaks down has NaN points.

    Raises:
        ValueError: If ``initial`` has the wrong shape or zero density, if a chain breaks down in an
            eager run, or if the run is differentiated.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
        >>> sampler = cd.Gibbs(kernel, 5)
        >>> first = cd.run_chains(jax.random.key(0), sampler, num_draws=9, burn_in=20)
        >>> cd.run_chains(jax.random.key(1), sampler, num_draws=9, initial=first.state).points.shape
        (4, 9, 5, 1)
    """
    key = as_key(key)
    options = Options.of(mesh, progress, batch_size)
    schedule = Schedule.of(num_draws, burn_in, thin)
    if not isinstance(sampler, Sampler):
        raise ValueError(
            "sampler must be cd.Gibbs, cd.Metropolis or cd.BirthDeath, got "
            f"{type(sampler).__name__}."
        )
    initial = initial.state if isinstance(initial, Chains) else initial
    state = None if initial is None else sampler._place(initial, "initial")
    initial_batch = () if state is None else state.mask.shape[:-1]
    default_count = initial_batch[0] if initial_batch else 4
    count = as_count(default_count if num_chains is None else num_chains, "num_chains", 1)
    if initial_batch not in ((), (count,)):
        raise ValueError(
            f"initial holds {initial_batch} chains, but num_chains={count}. Leave num_chains out."
        )
    if state is not None and not initial_batch:
        state = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), state)
    chain = sampler._chain()
    last, draws, info = run_steps(chain, key, count, state, schedule, options)
    last, draws = unless_nan((last, draws), last)
    if is_inside_checked() if is_traced(draws) else draws.position.is_fully_addressable:
        warn_from(
            lambda few: warn_if_unmixed(_rough_statistics(*few), sampler._advice()),
            _subsample(draws),
        )
    if hasattr(info, "at_capacity") and (is_inside_checked() or not is_traced(info)):
        warn_from(_warn_if_full, info.at_capacity.any())
    result = Chains(draws.position, draws.mask, info, last)
    return refuse_gradient((chain, state), result, "a Markov chain")


def _subsample(draws: ChainState) -> list[Any]:
    """Return the points and the mask of a subsample, for the test of mixing.

    The subsample's size does not grow with the run.
    """
    least_draws = 48  # The test sees at least this many draws of a chain that has so many.
    most_chains = 256  # The test sees at most this many chains.
    draw_stride = max(draws.mask.shape[1] // least_draws, 1)
    chain_stride = math.ceil(len(draws.mask) / most_chains)
    some = slice(None, None, chain_stride), slice(None, None, draw_stride)
    return [np.asarray(a)[some] if on_cpu() and not is_traced(a) else a[some] for a in draws]


def _rough_statistics(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return each set's size, centre and spread, as ``(chains, draws, 1 + 2d)``."""
    size = mask.sum(-1, keepdims=True, dtype=float)
    shares = (mask / np.maximum(size, 1))[:, :, None]
    x = points.astype(float) - points[0, 0, 0]
    centre = (shares @ x)[:, :, 0]
    mean_square = (shares @ x**2)[:, :, 0]
    spread = np.sqrt(np.maximum(mean_square - centre**2, 0))
    return np.concatenate([size, centre, spread], axis=-1)


def _warn_if_full(is_full: Any) -> None:
    if is_full:
        warn(
            "A chain met max_points, or its proposal's rank, so larger sets are missing from its "
            "law. Raise that limit.",
            TruncationWarning,
        )
