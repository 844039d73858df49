"""The walk for sets of exactly k points, and its certificate.

The chain. It starts by placing k points one after another, each with density ∝ q² r, where r is the
residual given the earlier points. Then it makes t *updates*. An update removes a point chosen
uniformly, and draws a new one with density ∝ q² r given the other k - 1.

Its law. Under the k-DPP, q² r is exactly the conditional density of one point given the others. So
the updates are a random-scan Gibbs sampler, also called the down-up walk, and the k-DPP is its
stationary law. The start alone is not a draw from the k-DPP, because an early point takes no
account of the space that it leaves for later ones.

The certificate. The start's density is at most k! times the k-DPP's (Deshpande and Vempala, 2006),
so its Kullback-Leibler divergence from the k-DPP is at most log k!. Each update multiplies the
divergence by at most 1 - 1/k, as the law is strongly log-concave (Cryan, Guo and Mousa, 2019). By
Pinsker's inequality, for every kernel,

    TV ≤ √(log k! · (1 - 1/k)^t / 2).

This bounds the law of the unordered set. ``Walk.result`` shuffles the points, so it holds for the
ordered draw too.

The walk counts updates and not proposals. Stopping after a fixed number of proposals would bias the
draw towards the sets beside which proposals are seldom accepted.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import unless_failed
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import check_rank
from contdpp_jax.plumbing.checks import as_float
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.routes.walk.acceptance import Verdict
from contdpp_jax.routes.walk.base import SAFETY, WalkRoute
from contdpp_jax.routes.walk.target import Target
from contdpp_jax.routes.walk.walking import Move, Rule, Walk


def certificate(k: int, updates: int) -> float:
    """Return the bound on the total variation after that many ``updates`` of ``k`` points."""
    return math.sqrt(math.lgamma(k + 1) * (1 - 1 / k) ** updates / 2) if k > 1 else 0.0


def updates_for(k: int, tolerance: float) -> int:
    """Return the fewest updates whose ``certificate`` meets ``SAFETY`` times ``tolerance``."""
    if k <= 1:
        return 0
    log_reduction = math.log(SAFETY * tolerance / certificate(k, 0))
    return max(math.ceil(2 * log_reduction / math.log1p(-1 / k)), 0)


class _Updates(Rule):
    """The rule of the k-DPP's chain. Its clock counts accepted points, and ends at k + t.

    The first k points fill the slots in order, and each later one replaces the point in a random
    slot. The slot changes only after an acceptance, so that an update is one exact draw however
    many iterations it takes. A traced ``size`` leaves the slots from that one on empty.
    """

    size: Array | None = None
    redraws = True

    def move(self, clock: Array, slot: Array, mask: Array, verdict: Verdict, spare: Array) -> Move:
        birth = verdict.is_accepted
        clock += birth.astype(clock.dtype)
        size = np.int32(self.slots) if self.size is None else self.size
        random_slot = jnp.minimum((spare[0] * size.astype(spare.dtype)).astype(jnp.int32), size - 1)
        next_slot = jnp.where(clock < size, clock, random_slot)
        upcoming = jnp.where(birth, next_slot, slot)
        # Every birth is also the death of the slot's old point, if it has one.
        return Move(clock, birth, birth, slot, upcoming)


class FixedWalk(WalkRoute):
    """The route of a k-DPP on the walk. ``k`` does not count the given points."""

    k: int = static()

    @staticmethod
    def of(kernel: Kernel, given: Array, k: int, tolerance: float) -> "FixedWalk":
        """Return the checked route for ``k`` points beside the ``(n, d)`` ``given`` ones."""
        check_rank(kernel.similarity, kernel.dim, k + len(given))
        return FixedWalk(kernel, given, tolerance, k).checked()

    @property
    def size(self) -> int:
        return self.k

    def walk(self, target: Target, size: Array | None = None) -> Walk:
        """With ``size``, the walk draws that many points, and pads them to k."""
        changes = self.k + updates_for(self.k, self.tolerance)  # A smaller set needs no more.
        end: Any = np.int32(changes)
        end = end if size is None else end * (size > 0).astype(np.int32)
        return Walk.of(target, _Updates(end, self.k, size), self.k, changes)

    def condition(self, points: Array) -> WalkRoute:
        return replace(self.with_more_given(points), k=self.k - len(points)).checked()

    def tv_bound(self) -> Array:
        bound = certificate(self.k, updates_for(self.k, self.tolerance))
        return unless_failed(as_float(bound, "tolerance"), self.target().status)
