"""A kernel as the walk sees it: a source of proposals, each with a chance of being accepted.

The walk needs points with density ∝ q² r, where r is the residual. The quality's ``Proposer`` draws
from a measure M that is easy to draw from, and that is often q² itself. A proposal x has the
*weight* q(x)² / M(x), and is accepted with chance weight × r(x) / bound. That is exact rejection
sampling provided that weight × k(x, x) ≤ bound, since r(x) ≤ k(x, x).

The weight has two factors. The *thinning* is at most 1, and comes from a quality that cannot be
drawn from directly. The *taper* is 1 unless M was widened to suit a similarity that grows without
limit. The bound is on taper × k(x, x).

To condition on given points, the similarity is replaced by its residual given them. The walk itself
then needs no change.

A user's kernel may break these assumptions. So it is checked on a fixed batch of proposals, the
*probes*, before any walk, and every later proposal is checked against the bounds too.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import OK, Status, raise_on_failure, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import (
    Embedded,
    check_rows,
    diagonal,
    diagonal_bound,
    embed,
    gram,
    is_trusted,
    self_similarity,
)
from contdpp_jax.kernels.qualities.checking import check_quality
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import EXCESS, thinning_status
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.residual import Residual
from contdpp_jax.kernels.support import atoms_of, is_discrete, proposer_of, unweighted
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import are_equal
from contdpp_jax.plumbing.checks import as_float, epsilon, is_known
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly

MAX_ROUNDING_SHARE = 0.02
"""The most that rounding may change the density of a typical point, as a share of it."""


class Candidates(NamedTuple):
    """A batch of n proposals. One with residual r is accepted with chance weight × r / bound.

    Attributes:
        embedded: The points, in the form in which the similarity compares them.
        self_similarity: ``(n,)`` values of k(x, x), set to 0 outside the support.
        weight: ``(n,)`` values of q² / M, which are 0 outside the support.
        status: One code for the batch. It is a failure if a proposal broke a bound or gave NaN.
    """

    embedded: Embedded
    self_similarity: Array
    weight: Array
    status: Any


class Target(Module):
    """All that a walk needs of a kernel. It carries no derivative.

    Attributes:
        kernel: A snapshot of the kernel, conditioned on the given points.
        proposer: The source of proposals.
        bound: An upper bound on k(x, x) times the proposer's taper.
        status: The code of any fault that the checks found.
        faults: The same, but for a broken bound, which stops a draw and not a score.
        given: The ``(n, d)`` given points. n may be 0.
        thinning_status: A failure if the thinning keeps too few proposals for a walk. It is apart
            from ``status`` because an estimate, which weighs its proposals, may still succeed.
    """

    kernel: Kernel
    proposer: Proposer
    bound: Array
    status: Array
    faults: Array
    given: Array
    thinning_status: Array

    @property
    def is_discrete(self) -> bool:
        """Whether the quality is rows of data, so that a proposal may repeat a point of the set."""
        return is_discrete(self.kernel.quality)

    @property
    def similarity(self) -> Similarity:
        return self.kernel.similarity

    def log_mass(self) -> Array:
        """Return the log of the amplitude times the proposer's mass, ∫ M."""
        return self.kernel.log_amplitude + self.proposer.log_mass()

    def is_given(self, x: Array) -> Array:
        """Whether each of ``(n, d)`` points is one of those given."""
        return are_equal(x, self.given).any(1)

    def flattened(self, size: int) -> "Target":
        """Return a copy whose proposals are not mostly repeats, beside any set of ``size`` points.

        Only rows of data need this. Their weights are then uneven, so it suits a caller that weighs
        its proposals, and not one that rejects them.
        """
        return replace(self, proposer=self.proposer.flattened(size + len(self.given)))

    def rescaled(self) -> "Target":
        """Return a copy whose proposals have weights near 1, whatever bound the user has stated.

        It suits a caller that weighs its proposals.
        """
        return replace(self, proposer=self.proposer.rescaled(_probe_bits(self.proposer)))

    def candidates(self, bits: Array) -> Candidates:
        """Make n proposals from ``(proposer.words, n)`` random words, and check their bounds."""
        x, log_thinning = self.proposer.propose(bits)
        embedded = embed(self.similarity, x)
        taper = jnp.exp(self.proposer.log_taper(x))
        if self.is_discrete and len(self.given):
            log_thinning = jnp.where(self.is_given(x), -jnp.inf, log_thinning)
        inside = log_thinning != -jnp.inf
        diagonal = jnp.where(inside, self_similarity(self.similarity, embedded), 0)
        status = worst(
            (log_thinning > EXCESS, Status.ABOVE_LOG_BOUND),
            (diagonal * taper > self.bound * (1 + EXCESS), Status.ABOVE_BOUND),
            (jnp.isnan(log_thinning + diagonal + x[:, 0]), Status.NAN_KERNEL),
        )
        return Candidates(embedded, diagonal, jnp.exp(log_thinning) * taper, status)


def given_kernel(kernel: Kernel, given: Array) -> Kernel:
    """Condition the snapshot ``kernel`` on the ``(n, d)`` ``given`` points."""
    if not len(given):
        return kernel
    return replace(kernel, similarity=Residual.of(kernel.similarity, given))


def check_kernel(
    kernel: Kernel, given: Array | None = None, size: int = 0, needs_bounds: bool = True
) -> None:
    """Raise if the snapshot ``kernel`` has no process of ``size`` points, beside ``given``.

    Traced values are not checked here. Their faults show later, in the target's status.
    """
    if is_known((kernel, given)):
        check_quality(kernel.quality)
        target = target_of(kernel, given, size)
        raise_on_failure(target.status if needs_bounds else target.faults)


def target_of(kernel: Kernel, given: Array | None = None, size: int = 0) -> Target:
    """Build the ``Target`` of the snapshot ``kernel``, conditioned on any ``given`` points.

    A quality of rows must have at least ``size`` distinct rows beside the given ones.
    """
    given = as_float(np.zeros((0, kernel.dim)), "points") if given is None else given
    kernel, given = detached((kernel, given))
    if not is_discrete(kernel.quality):
        return eagerly(_target_of, kernel, given)
    bound = eagerly(diagonal_bound, kernel.similarity)
    no_fault = cast(Array, np.int32(OK))
    if bound is None or len(given) or not is_trusted(kernel.similarity):
        found = eagerly(_without_rows, kernel, given)
    else:  # A built-in, bounded similarity on rows has no fault that probes could find.
        proposer = proposer_of(kernel.quality)
        found = Target(kernel, proposer, bound, no_fault, no_fault, given, no_fault)
    faults = check_rows(found.faults, kernel.quality, size, given)
    return replace(
        found,
        kernel=replace(found.kernel, quality=kernel.quality),
        proposer=proposer_of(kernel.quality),
        status=found.status if faults is found.faults else jnp.maximum(found.status, faults),
        faults=faults,
    )


@compiled()
def _without_rows(kernel: Kernel, given: Array) -> Target:
    """Return ``_target_of`` with its quality and proposer left out, for the caller to put back.

    A compiled call would copy any rows that its result held, in time linear in their number.
    """
    target = _target_of(kernel, given)
    return replace(target, kernel=replace(target.kernel, quality=None), proposer=None)


@compiled()
def _target_of(kernel: Kernel, given: Array) -> Target:
    """Find the proposer and the bound, probe the kernel, and condition it."""
    quality = kernel.quality
    bound = diagonal_bound(kernel.similarity)
    proposer = proposer_of(quality)
    thinning_code = jnp.int32(OK) if unweighted(quality) is quality else thinning_status(proposer)
    if bound is None and (atoms := atoms_of(quality)) is not None:
        bound = jnp.where(atoms[1] > -jnp.inf, diagonal(kernel.similarity, atoms[0]), 0).max()
    elif bound is None:
        proposer, bound = _probed_bound(kernel.similarity, proposer)
    target = Target(kernel, proposer, bound, jnp.int32(OK), jnp.int32(OK), given, thinning_code)
    probes = target.candidates(_probe_bits(proposer))
    status = worst((probes.status == Status.NAN_KERNEL.code, Status.NAN_KERNEL))
    if not is_trusted(kernel.similarity):
        status = jnp.maximum(status, _check_matrix(target, probes))
    if len(given):
        target = replace(target, kernel=given_kernel(kernel, given))
        status = jnp.maximum(status, _check_given(target, given, probes))
    return replace(target, status=jnp.maximum(status, probes.status), faults=status)


def _probe_bits(proposer: Proposer) -> Array:
    """Return the random words of the probes, which are the same on every call."""
    num_probes = 1024
    return streams.words(jnp.zeros(2, jnp.uint32), 0, (proposer.words, num_probes))


def _probed_bound(similarity: Similarity, proposer: Proposer) -> tuple[Proposer, Array]:
    """Return a proposer and a bound for a similarity that states no bound, from probes.

    If k(x, x) is constant, that constant is the bound. Otherwise the proposer is widened, so that
    its taper falls where a polynomial grows and their product is bounded. The bound is a guess, so
    every later proposal is checked against it.
    """
    headroom = 2  # Where k(x, x) varies, the bound is this many times the largest value probed.
    wide = proposer.widened()
    x = wide.draw(_probe_bits(wide))
    values = diagonal(similarity, x)
    values = jnp.where(wide.log_thinning(x) == -jnp.inf, jnp.nan, values)
    largest = jnp.nanmax(values * jnp.exp(wide.log_taper(x)))
    is_constant = jnp.nanmax(values) <= jnp.nanmin(values) * (1 + EXCESS)
    return wide.unless(is_constant), jnp.where(is_constant, jnp.nanmax(values), headroom * largest)


def _check_matrix(target: Target, probes: Candidates) -> Array:
    """Return a failure unless the similarity is symmetric and semidefinite on some probes.

    Each of those probes is given a neighbour, so that the matrix has pairs at many distances.
    """
    pairs = 32  # The number of probes in the matrix.
    halvings = 8  # A neighbour lies 1/2, 1/4, ... or 1/2^halvings of the way to another probe.
    # A flaw counts if it is over this share of the largest k(x, x), which is more than float32
    # rounding in a user's function can explain.
    flaw = 1e-4

    x = probes.embedded.points[jnp.argsort(probes.weight == 0, stable=True)[: pairs + 1]]
    steps = (0.5 ** (1 + np.arange(pairs) % halvings)).astype(x.dtype)
    x = jnp.concatenate([x[1:], x[1:] + steps[:, None] * (x[:-1] - x[1:])])
    matrix = gram(target.similarity, x, x)
    inside = target.kernel.quality.log_value(x) > -jnp.inf
    matrix = jnp.where(inside[:, None] & inside[None], matrix, 0)
    slack = flaw * jnp.abs(jnp.diag(matrix)).max() + np.finfo(x.dtype).tiny
    factor = jnp.linalg.cholesky(matrix + slack * jnp.eye(len(x), dtype=x.dtype))
    return worst(
        (jnp.isnan(factor), Status.INDEFINITE),
        (jnp.abs(matrix - matrix.T) > slack, Status.ASYMMETRIC),
        (jnp.isnan(matrix), Status.NAN_KERNEL),
    )


def _check_given(target: Target, given: Array, probes: Candidates) -> Array:
    """Return a failure if the given points have zero density, or leave too little residual.

    The residual is too little if rounding is over ``MAX_ROUNDING_SHARE`` of it, on average over the
    probes. A ``Weighted`` quality's weight may vanish at the given points, as an acquisition
    function does at points already tried. With rows of data, the given points may be anywhere.
    """
    min_pivot = 16  # A given point whose relative residual is under this many ε is a repeat.
    residual = cast(Residual, target.similarity)
    x = probes.embedded.points
    pivots = jnp.diag(residual.root) ** -2 / diagonal(residual.similarity, given)
    outside = unweighted(target.kernel.quality).log_value(given) == -jnp.inf
    outside &= not target.is_discrete

    def mean(values: Array) -> Array:
        return jnp.where(probes.weight > 0, probes.weight * values, 0).mean()

    rounding = mean(residual.rounding(x) * probes.self_similarity)
    is_lost = rounding > MAX_ROUNDING_SHARE * mean(diagonal(residual, x))
    is_impossible = outside | ~(pivots > min_pivot * epsilon())
    return worst((is_lost, Status.LOST_IN_ROUNDING), (is_impossible, Status.GIVEN))
