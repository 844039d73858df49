"""``run_chains`` and its result."""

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
from contdpp_jax.numerics.checks import as_count, as_key, is_traced, warn
from contdpp_jax.numerics.devices import on_cpu
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.processes.statistics import set_statistics
from contdpp_jax.routes.base import TruncationWarning
from contdpp_jax.routes.refusals import refuse_gradient

# Whether to warn is decided by at least this many draws from each of at most this many chains.
_JUDGED_DRAWS = 48
_JUDGED_CHAINS = 256


class Chains(Module):
    """``points`` (chains, draws, n, d), their ``mask``, each draw's ``info``, the last ``state``.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
    >>> chains = cd.run_chains(jax.random.key(0), cd.Gibbs(kernel, 5), num_chains=4, num_draws=9)
    >>> chains.to_dict()["posterior"]["spacing"].shape
    (4, 9)
    """

    points: Array
    mask: Array
    info: Any
    state: ChainState

    def to_dict(self) -> dict[str, dict[str, np.ndarray]]:
        """For ``arviz.from_dict(d)``, or ``arviz.from_dict(**d)`` before ArviZ 1.0.

        The posterior holds the points, NaN where absent, and some statistics that ignore their
        order. Judge convergence by the statistics: labels mix slowly, and need not mix at all.
        """
        present = np.where(np.asarray(self.mask)[..., None], self.points, np.nan)
        posterior = {"points": present, **set_statistics(PointSet(self.points, self.mask))}
        return jax.tree.map(
            np.asarray, {"posterior": posterior, "sample_stats": self.info._asdict()}
        )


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
    """Run chains side by side for ``burn_in + num_draws * thin`` steps each.

    Args:
        key: Use a new one when continuing a run.
        sampler: ``Gibbs``, ``Metropolis`` or ``BirthDeath``.
        num_chains: By default as many as ``initial`` has, or else 4.
        num_draws: Draws kept from each chain. No other is stored.
        burn_in: Steps before the first one that counts.
        thin: Steps for each draw kept.
        initial: An earlier run or its ``.state``; or points or a ``PointSet``, ``(n, d)`` for all
            chains or ``(chains, n, d)``. By default each chain draws its own start.
        progress: Whether to show a bar. By default it appears after two seconds.
        mesh: Splits the chains over its devices, and does not change them.
        batch_size: The most chains in flight at once, which bounds the memory beside the result.
            It does not change them either. By default it suits the device.

    An eager run warns with ``ConvergenceWarning`` if its chains plainly disagree.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
    >>> sampler = cd.Gibbs(kernel, 5)
    >>> first = cd.run_chains(jax.random.key(0), sampler, num_draws=9, burn_in=20)
    >>> cd.run_chains(jax.random.key(1), sampler, num_draws=9, initial=first.state).points.shape
    (4, 9, 5, 1)
    """
    key, options = as_key(key), Options.of(mesh, progress, batch_size)
    schedule = Schedule.of(num_draws, burn_in, thin)
    if not isinstance(sampler, Sampler):
        raise ValueError(
            "sampler must be cd.Gibbs, cd.Metropolis or cd.BirthDeath, got "
            f"{type(sampler).__name__}."
        )
    initial = initial.state if isinstance(initial, Chains) else initial
    state = None if initial is None else sampler._place(initial, "initial")
    given = () if state is None else state.mask.shape[:-1]
    count = as_count((given or (4,))[0] if num_chains is None else num_chains, "num_chains", 1)
    if given not in ((), (count,)):
        raise ValueError(
            f"initial holds {given} chains, but num_chains={count}. Leave num_chains out."
        )
    if state is not None and not given:
        state = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), state)
    chain = sampler._chain()
    last, draws, info = run_steps(chain, key, count, state, schedule, options)
    last, draws = unless_nan((last, draws), last)
    if not is_traced(draws) and draws.position.is_fully_addressable:
        warn_if_unmixed(_rough_statistics(*_judged(draws)), sampler._advice())
    if hasattr(info, "at_capacity") and not is_traced(info) and info.at_capacity.any():
        warn(
            "A chain met max_points, or its proposal's rank, so larger sets are missing from its "
            "law. Raise that limit.",
            TruncationWarning,
        )
    return refuse_gradient(
        (chain, state), Chains(draws.position, draws.mask, info, last), "a Markov chain"
    )


def _judged(draws: ChainState) -> list[np.ndarray]:
    """A sample of the draws on the host, whose size does not grow with the run."""
    stride = max(draws.mask.shape[1] // _JUDGED_DRAWS, 1)
    some = slice(None, None, math.ceil(len(draws.mask) / _JUDGED_CHAINS)), slice(None, None, stride)
    return [np.asarray(a)[some] if on_cpu() else np.asarray(a[some]) for a in draws]


def _rough_statistics(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each set's size, centre and spread, ``(chains, draws, 1 + 2d)``."""
    size = mask.sum(-1, keepdims=True, dtype=float)
    shares, x = (mask / np.maximum(size, 1))[:, :, None], points.astype(float) - points[0, 0, 0]
    centre, square = (shares @ x)[:, :, 0], (shares @ x**2)[:, :, 0]
    return np.concatenate([size, centre, np.sqrt(np.maximum(square - centre**2, 0))], axis=-1)
