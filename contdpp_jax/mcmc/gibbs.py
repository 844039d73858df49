"""The Gibbs sampler of a k-DPP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.base import Quality, SeparableQuality
from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.quality import Gaussian, Uniform
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.mcmc.conditional import SMALL, Conditional, ticks
from contdpp_jax.mcmc.sampler import ChainState, Sampler, spoiled
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_choice, as_count, as_finite, float_type
from contdpp_jax.numerics.linalg import inverse_lower
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.transforms import forbid_derivative
from contdpp_jax.processes.pathwise import refusal

MAX_CHAIN_POINTS = 1024


class GibbsInfo(NamedTuple):
    acceptance_rate: Array  # The share of points that moved.
    is_valid: Array


class GaussianTilt(Module):
    """The log-likelihood shift_i·x - xᵀ precision_i x / 2 of point i, for ``Gibbs``.

    ``precision`` is ``(k, d, d)`` and ``shift`` is ``(k, d)``. A Gaussian quality absorbs it
    exactly, so the chain mixes however sharp the likelihood is.

    >>> cd.GaussianTilt(jnp.ones((3, 1, 1)), jnp.zeros((3, 1)))(0, jnp.array([2.0]))
    Array(-2., dtype=float32)
    """

    def __init__(self, precision: Any, shift: Any) -> None:
        self.precision, self.shift = as_finite(precision, "precision"), as_finite(shift, "shift")
        if self.shift.ndim != 2 or self.precision.shape != (*self.shift.shape, self.shift.shape[1]):
            raise ValueError(
                f"precision must have shape (k, d, d) and shift (k, d), got {self.precision.shape} "
                f"and {self.shift.shape}."
            )

    def __call__(self, i: Array | int, x: Array) -> Array:
        return ((self.shift[i] - (self.precision[i] * x[None]).sum(1) / 2) * x).sum()

    def _absorbed(self, quality: Gaussian, i: Array) -> Gaussian:
        """The Gaussian quality whose square is q² times the likelihood."""
        frame = quality._frame()
        inverse = frame.matrices()[1]
        prior = 2 * inverse.T @ inverse
        precision, shift = prior + self.precision[i], prior @ frame.loc + self.shift[i]
        if quality.dim == 1:
            return quality._replace(
                loc=shift / precision[0], scale=jnp.sqrt(2 / precision[0]), cov=None
            )
        root = inverse_lower(jnp.linalg.cholesky(precision))
        return quality._replace(loc=root.T @ (root @ shift), scale=None, cov=2 * root.T @ root)


def _check_tilt(tilt: Any, dim: int) -> None:
    arguments = jax.ShapeDtypeStruct((), jnp.int32), jax.ShapeDtypeStruct((dim,), float_type())
    result = jax.eval_shape(lambda i, x: tilt(i, x), *arguments) if callable(tilt) else tilt
    if not callable(tilt) or getattr(result, "size", None) != 1:
        raise ValueError(
            f"tilt(i, x) must be a function that gives one number for x of shape ({dim},), got "
            f"{result}. Sum over the axes."
        )


class Gibbs(Sampler):
    """Sweeps of a k-DPP's full conditionals, by the Schur complement. No rank is involved.

    Args:
        kernel: Any kernel, a user's own quality or similarity included.
        k: The number of points. They keep their labels from sweep to sweep.
        method: ``"inverse_cdf"`` draws each coordinate from a table of its conditional, which
            suits strong repulsion. ``"resample"`` picks among draws from q², at a cost
            linear in d. ``"auto"`` inverts for d ≤ 3 if the quality is separable.
        tilt: A log-likelihood ``tilt(i, x)`` of point i at ``x`` (d,), which multiplies the
            k-DPP's density. A ``GaussianTilt``, or any function or callable pytree.

    ``info`` has ``acceptance_rate`` and ``is_valid``.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Laplacian(0.2))
    >>> sampler = cd.Gibbs(kernel, k=5)
    >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.linspace(0.1, 0.9, 5)))
    >>> state.position.shape
    (5, 1)
    """

    k: int = static()
    method: str = static()

    def __init__(
        self,
        kernel: Kernel,
        k: int,
        method: str = "auto",
        tilt: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.kernel = kernel = as_kernel(kernel)
        self.k = as_count(k, "k", 1, MAX_CHAIN_POINTS)
        method = as_choice(method, "method", ("auto", "inverse_cdf", "resample"))
        separable = isinstance(kernel.quality, SeparableQuality)
        if method == "inverse_cdf" and not separable:
            raise ValueError(
                "method='inverse_cdf' needs a SeparableQuality. Use method='resample'."
            )
        if method == "auto":
            method = "inverse_cdf" if separable and kernel.dim <= 3 else "resample"
        self.method = method
        if isinstance(kernel.similarity, Polynomial) and self.k > kernel.similarity._rank(
            kernel.dim
        ):
            raise ValueError(
                f"k={k} is above this polynomial similarity's rank of "
                f"{kernel.similarity._rank(kernel.dim)}. Lower k, or raise the degree."
            )
        if isinstance(tilt, GaussianTilt) and tilt.shift.shape != (self.k, kernel.dim):
            raise ValueError(
                f"tilt.shift must have shape {(self.k, kernel.dim)}, got {tilt.shift.shape}."
            )
        if tilt is not None and not isinstance(tilt, GaussianTilt):
            _check_tilt(tilt, kernel.dim)
        plain = tilt is not None and jax.tree_util.all_leaves([tilt])
        self.tilt = jax.tree_util.Partial(tilt) if plain else tilt

    def _slots(self) -> tuple[int, bool]:
        return self.k, True

    def _elements(self) -> int:
        return self.k * (self.k + 64) * self.kernel.dim

    def _is_lapack_free(self) -> bool:
        return self.k <= SMALL and (
            self.tilt is None or (isinstance(self.tilt, GaussianTilt) and self.kernel.dim == 1)
        )

    def _start(self, seed: Array) -> ChainState:
        """Each point given only the earlier ones: independent points would make K singular."""
        key = streams.to_key(streams.words(seed, -1, (2,)))
        points = self.kernel.quality.sample(key, (self.k,)).astype(self.kernel.log_amplitude.dtype)
        return self._sweep(seed, points, growing=True)[0]

    def _step(self, seed: Array, state: ChainState) -> tuple[ChainState, GibbsInfo]:
        return self._sweep(seed, state.position, growing=False)

    def _conditional(self, points: Array, i: Array, others: Array, known: Any) -> Conditional:
        quality: Quality = self.kernel.quality
        similarity, tilt = self.kernel.similarity, self.tilt
        if tilt is None:
            return Conditional(quality, similarity, points, others, known=known)
        if isinstance(tilt, GaussianTilt) and type(quality) is Gaussian:
            return Conditional(tilt._absorbed(quality, i), similarity, points, others, adapt=False)

        def log_tilt(x: Array) -> Array:
            # What a function closes over is no leaf, so only this can see it differentiated.
            values = jax.vmap(lambda x: tilt(i, x))(x).reshape(-1)
            return forbid_derivative(values, refusal("a Markov chain"))

        return Conditional(quality, similarity, points, others, log_tilt, known=known)

    def _sweep(self, seed: Array, points: Array, growing: bool) -> tuple[ChainState, GibbsInfo]:
        labels = jnp.arange(self.k, dtype=jnp.int32)

        quality, matrix = self.kernel.quality, self.kernel.similarity._matrix
        # On an interval the table's nodes never move, so an update changes one row of each matrix.
        nodes = None
        if self.method == "inverse_cdf" and isinstance(quality, Uniform) and quality.dim == 1:
            nodes = quality._frame().to_world(jnp.asarray(ticks(self.k, 1))[:, None])

        def update(state: tuple[Array, Any], i: Array) -> tuple[Any, Any]:
            points, known = state
            conditional = self._conditional(
                points, i, labels < i if growing else labels != i, known
            )
            move = conditional.invert if self.method == "inverse_cdf" else conditional.resample
            outcome = move(seed, i, points[i])
            here = (labels == i)[:, None]
            points = jnp.where(here, outcome.point[None], points)
            if nodes is not None:
                row, across = (matrix(outcome.point[None], x) for x in (points, nodes))
                square = jnp.where(here, row, jnp.where(here.T, row.T, known[0]))
                known = square, lax.dynamic_update_slice_in_dim(known[1], across, i, 0)
            return (points, known), outcome[1:]

        known = None if nodes is None else (matrix(points, points), matrix(points, nodes))
        (points, _), (moved, resolved, definite) = lax.scan(update, (points, known), labels)
        valid = definite.all() & (2 * resolved.sum() >= self.k) & jnp.isfinite(points).all()
        state = spoiled(ChainState(points, jnp.ones(self.k, bool)), valid)
        return state, GibbsInfo(moved.mean(dtype=points.dtype), valid)
