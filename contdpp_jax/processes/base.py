"""The methods that ``KDPP`` and ``DPP`` share, and the way from a process to its route."""

import abc
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel, points_in, refuse_batch
from contdpp_jax.kernels.qualities.base import header_of
from contdpp_jax.kernels.separable import has_spectrum, on_a_line
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.normalizers.choice import NormalizerOptions, as_resolution, is_estimated
from contdpp_jax.plumbing.checks import is_traced
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.meshes import as_constants
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import detached, forbid_derivative, traced_reals
from contdpp_jax.processes import totals
from contdpp_jax.processes.interface import PointProcess
from contdpp_jax.processes.routing import Request, as_tolerance, on_spectrum
from contdpp_jax.processes.scores import with_scores
from contdpp_jax.reading.tables import Header
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.spectrum.base import SpectrumRoute
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.spectral import with_a_rank
from contdpp_jax.spectra.spectrum import Spectrum

_ONLY_ESTIMATED = (
    "This process's normaliser is only estimated, and its kernel or given points are being "
    "inferred. NUTS would sample the wrong posterior. {}"
)


class KernelProcess(PointProcess):
    """A random set of points: a kernel, a size, a route that draws it, and a normaliser.

    The normaliser is computed in up to three dimensions, for a product over axes and for a few rows
    of data. Otherwise it is estimated, under the keywords ``key`` and ``num_samples``.
    """

    _route: Route
    # The arguments from which the route was built. They are kept only for a kernel that took a
    # spectrum, because conditioning then chooses a route afresh.
    _request: Request | None
    _resolution: int | None = static()
    _composed: Kernel | None  # The user's kernel, if the route has an equal one that is simpler.
    _shown = ("kernel", "route")
    _methods = ("auto", "inverse_cdf")

    @property
    def dim(self) -> int:
        return self.kernel.dim

    @property
    def has_pathwise_gradient(self) -> bool:
        return self._route.has_pathwise_gradient

    @property
    def route(self) -> str:
        """The method of drawing: ``"spectrum"``, ``"walk"``, or ``"auto"`` if each call chooses.

        A call chooses as it runs if the kernel is a product over axes whose values are traced.
        """
        return self._route.name

    @property
    def kernel(self) -> Kernel:
        """The kernel that the process came from, before any conditioning or ``from_marginal``."""
        return self._composed or self._route.kernel

    @property
    def spectrum(self) -> Spectrum:
        """The ``Spectrum`` of the kernel L~ that the draws follow, after any conditioning.

        Raises:
            ValueError: If the process takes the walk. The error is also an ``AttributeError``, so
                ``hasattr(process, "spectrum")`` is false.
        """
        if not isinstance(self._route, SpectrumRoute):
            remedy = "Use its .kernel"
            if has_spectrum(on_a_line(self._route.kernel)):
                remedy += ", or build it with route='spectrum'"
            raise _NoSpectrumError(f"This process takes the walk, so it has no spectrum. {remedy}.")
        return Spectrum(self._route.expansion)

    @abc.abstractmethod
    def log_prob(self, x: Any, /) -> Array:
        """The log density of each set."""

    @where_committed
    def log_normalizer(self, *, key: Array | None = None, num_samples: int | None = None) -> Array:
        """The log of the normalising constant: e_k for a ``KDPP``, and det(I + L) for a ``DPP``.

        e_k is the k-th elementary symmetric polynomial of L's eigenvalues. The value is computed,
        and smooth in the kernel, in up to three dimensions, for a product over axes, and for up to
        512 rows of ``Points``. Otherwise it is estimated by sequential Monte Carlo, which warns if
        its standard error is over 0.5.

        Args:
            key: A PRNG key for an estimate. The default is fixed, so every call agrees. It does not
                change the method.
            num_samples: The number of sets that an estimate uses. It is static under ``jit``. For
                up to 24 points the default is 8,192, or 256 if the kernel is traced. Passing it
                asks for an estimate, unless the kernel is a product over axes.

        Returns:
            A scalar, which can be differentiated in the kernel's leaves.

        Raises:
            ValueError: If the repulsion is too strong for the precision, or a computed value may be
                off by over 0.5. Under a trace the result is NaN instead.
        """
        return self._total("log_normalizer", key, num_samples)

    @where_committed
    def log_normalizer_error(
        self, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """About how far ``log_normalizer``, and so ``log_prob``, may be from its true value.

        Args:
            key: The PRNG key of the estimate, as in ``log_normalizer``.
            num_samples: The number of sets in the estimate. It is static under ``jit``.

        Returns:
            A scalar. It is 0 on a spectrum, and the standard error of an estimate. For a computed
            value it comes from coarser rules and from rounding. It is then a guide and not a bound:
            the true error is seldom larger, and then by less than three times.
        """
        return self._total("error", key, num_samples)

    @where_committed
    def expected_size(self, *, key: Array | None = None, num_samples: int | None = None) -> Array:
        """The mean number of points: k for a ``KDPP``, and Σ λ / (1 + λ) for a ``DPP``.

        The sum is over the eigenvalues λ of L. It is estimated where ``log_normalizer`` is.

        Args:
            key: A PRNG key for an estimate, as in ``log_normalizer``.
            num_samples: The number of sets that an estimate uses. It is static under ``jit``.

        Returns:
            A floating-point scalar, which can be differentiated in the kernel's leaves.
        """
        return self._total("expected_size", key, num_samples)

    @where_committed
    def intensity(
        self, x: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """The expected number of points per unit volume, whose integral is ``expected_size``.

        For a ``Points`` quality it is the chance that the set holds that point. Equal rows are one
        point, with the sum of their weights. It is estimated where ``log_normalizer`` is, and also
        for a narrow product over more than three axes that is not Gaussian × Gaussian.

        Args:
            x: ``(..., n, d)`` locations at which to evaluate the intensity.
            key: A PRNG key for an estimate. The default is fixed, so every call agrees.
            num_samples: The number of sets that an estimate uses, as in ``log_normalizer``. It is
                static under ``jit``.

        Returns:
            ``(..., n)`` values.

        Raises:
            ValueError: If ``x`` has the wrong shape or is not finite, or if an estimate fails.
        """
        route = as_route(self)
        x = points_in(self.kernel, x, "x")
        if not route.size:
            return jnp.zeros(x.shape[:-1], x.dtype)
        rows = x.reshape(-1, x.shape[-1])
        values = totals.intensity(
            route, rows, NormalizerOptions.of(key, num_samples, self._resolution)
        )
        return values.reshape(x.shape[:-1])

    def tv_bound(self) -> Array:
        """A bound on the total variation between the law of a draw and the true kernel's process.

        On the walk the bound follows from the length of the Markov chain. On a spectrum it follows
        from the trace that is left out, τ = tr L - tr L~. It is then 1 - exp(-τ) for a ``DPP``,
        and 1 - e_k / Σ_j e_(k-j) τ^j / j! for a ``KDPP``.

        Returns:
            A scalar between 0 and 1. It holds in exact arithmetic, and has no derivative.

        Raises:
            ValueError: If the spectrum has no certificate. That is so for ``rff``, for a process
                on a ``Spectrum`` that is conditioned twice, and for one that is conditioned after
                ``from_marginal``.
        """
        return as_route(self).tv_bound()

    def _total(self, name: str, key: Any, num_samples: Any) -> Array:
        options = NormalizerOptions.of(key, num_samples, self._resolution)
        return totals.total(name, as_route(self), options)

    def _draws(self, key: Array, count: int, method: str, options: Options) -> Any:
        sets = _drawn(as_route(self), key, count, method, options)
        return sets if self.fixed_size is None else sets.points

    def _scored_draws(self, key: Array, count: int, smooth: bool) -> tuple[PointSet, Array]:
        route = as_route(self)
        sets = _drawn(detached(route), key, count, "auto", Options())
        if is_traced(route) and route.size:
            return with_scores(route, sets, smooth)
        return sets, jnp.zeros(count)

    def _inferred_log_prob(self, x: Any) -> Array:
        route = as_route(self)
        options = NormalizerOptions(resolution=self._resolution)
        if route.name != "spectrum" and is_estimated(route.kernel, options, route.is_derived):
            remedy = "Hold the kernel fixed, or estimate it with cd.fit."
            if has_spectrum(route.kernel):
                remedy = with_a_rank(route.kernel)
            forbid_derivative(traced_reals(route), _ONLY_ESTIMATED.format(remedy))
        return self.log_prob(x)

    def _sources(self) -> Route:
        return as_route(self)

    def _points_header(self) -> Header:
        return header_of(self.kernel.quality)

    def _given(self, points: Any, most: int) -> Self:
        """Return a copy whose route is conditioned on ``points``, of which ``most`` are allowed."""
        x = points_in(self.kernel, points)
        if x.ndim != 2 or len(x) > most:
            raise ValueError(
                f"points must be one set of at most {most} points, of shape "
                f"(n, {self.kernel.dim}); got {x.shape}. Condition on several sets with jax.vmap."
            )
        if not len(x):
            return self
        if self._request is None:
            return replace(self, _route=self._route.condition(x))
        route, request = _route_and_request(self._request.with_more_given(x, self._route.size))
        return replace(self, _route=route, _request=request)


class _NoSpectrumError(ValueError, AttributeError):
    """Also an ``AttributeError``, so that ``hasattr(process, "spectrum")`` is false on the walk."""


def _drawn(route: Route, key: Array, count: int, method: str, options: Options) -> PointSet:
    """Return ``route.draw``, which needs sets with at least one slot."""
    if route.size:
        return route.draw(key, count, method, options)
    return PointSet(jnp.zeros((count, 0, route.kernel.dim)), jnp.zeros((count, 0), bool))


def routed(
    source: Kernel | Expansion,
    k: int | None,
    max_points: int | None,
    tolerance: Any,
    route: str,
    resolution: Any,
) -> tuple[Route, Request | None, int | None, Kernel | None]:
    """Return a ``KernelProcess``'s four fields. ``k`` is None for a random size."""
    tolerance = as_tolerance(tolerance)
    if not isinstance(source, Kernel):
        found = on_spectrum(source, k, max_points, tolerance)
        return found, None, as_resolution(resolution, None), None
    plain = simplified(source)
    request = Request.of(plain, k, max_points, tolerance, route)
    composed = None if plain is source else source
    return *_route_and_request(request), as_resolution(resolution, plain), composed


def _route_and_request(request: Request) -> tuple[Route, Request | None]:
    """Build the route, and keep the request only for a spectrum. The walk conditions itself."""
    route = request.build_route()
    return route, request if route.name == "spectrum" else None


def as_route(process: Any, name: str = "process") -> Route:
    """Check that a user's argument ``name`` is one process, and return a snapshot of its route."""
    if not isinstance(process, KernelProcess):
        raise ValueError(f"{name} must be a cd.KDPP or a cd.DPP, got {type(process).__name__}.")
    refuse_batch(process.kernel)
    return as_constants(process._route).snapshot()
