"""Point processes as NumPyro distributions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.separable import has_spectrum, is_separable, on_a_line, standardise
from contdpp_jax.kernels.support import box_of, unweighted
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.refusal import refuse_if_used
from contdpp_jax.numerics.transforms import detached, forbid_derivative, traced_reals
from contdpp_jax.processes.base import as_route, log_prob_with
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import Effort
from contdpp_jax.spatial.process import Process, scored
from contdpp_jax.spectra.spectral import with_a_rank

try:
    # Through the parent: ArviZ 1 leaves a lazy ``numpyro``, which would load a submodule twice.
    from numpyro import distributions
except ImportError as error:
    raise ImportError(
        "contdpp_jax.numpyro needs NumPyro: pip install numpyro, or install this package's "
        "[numpyro] extra."
    ) from error

__all__ = ["DPPDistribution", "KDPPDistribution"]

_DRAWS_FOR_UNITS = 64  # They give a rough centre and spread, for a quality that states none.
_NOT_SCORED = (
    "There is no unbiased gradient through this process's draws. In a guide use TraceGraph_ELBO, "
    "which adds their score. Elsewhere use cd.expectation."
)
_ONLY_ESTIMATED = (
    "This process's normaliser is only estimated, and its kernel or given points are being "
    "inferred. NUTS would sample the wrong posterior. {}"
)


class _Support(distributions.constraints.interval):
    """Sets of points in a box around a quality's support, or in all of space.

    It is an ``interval`` because that is how NumPyro tells that a support may depend on latent
    values. It would map the draws of any other back with the values that the run started from.
    """

    event_dim = 2

    def __init__(self, quality: Quality) -> None:
        self.quality = quality

    @property
    def lower_bound(self) -> Array:  # type: ignore[override]
        return (box_of(self.quality) or (jnp.array(-jnp.inf),))[0]

    @property
    def upper_bound(self) -> Array:  # type: ignore[override]
        return (box_of(self.quality) or (jnp.array(jnp.inf),))[-1]

    def __call__(self, x: Any) -> Array:
        return jnp.all(self.quality.log_value(jnp.asarray(x)) > -jnp.inf, axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return self.quality.sample(jax.random.key(0), jnp.shape(prototype)[:-1])

    def tree_flatten(self) -> tuple:
        return (self.quality,), (("quality",), {})


@distributions.biject_to.register(_Support)
def _(support: _Support) -> Any:
    """From the quality's own units, so that NumPyro's starts near zero have a density."""
    transforms, quality = distributions.transforms, support.quality
    if unweighted(quality).reference_measure in ("sphere", "other"):
        raise ValueError(
            "A latent set must be free to move in every direction, which points on rows or on a "
            "sphere are not. Observe the set, or draw it with cd.Gibbs and a tilt."
        )
    if box_of(quality) is not None:
        bounds = support.lower_bound[None], support.upper_bound[None]
        box = distributions.constraints.interval(*bounds)
        return transforms.IndependentTransform(distributions.biject_to(box), 2)
    if is_separable(quality):
        frame = standardise(quality).frame
        affine = transforms.LowerCholeskyAffine(frame.loc, frame.matrices()[0])
        return transforms.IndependentTransform(affine, 1)
    own = getattr(getattr(quality, "distribution", None), "support", None)
    if isinstance(own, distributions.constraints.Constraint):
        return transforms.IndependentTransform(distributions.biject_to(own), 2 - own.event_dim)
    draws = detached(quality).sample(jax.random.key(0), (_DRAWS_FOR_UNITS,))
    affine = transforms.LowerCholeskyAffine(draws.mean(0), jnp.diag(draws.std(0)))
    return transforms.IndependentTransform(affine, 1)


class _AnySet(distributions.constraints.ParameterFreeConstraint):
    """``log_prob`` judges the points. NumPyro finds no bijection, so it refuses a latent set."""

    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return jnp.ones(jnp.shape(x)[:-2], bool)


class KDPPDistribution(distributions.Distribution):
    """``process`` as a prior or a likelihood, with events of shape ``(k, d)``.

    Any kernel will do while it is fixed. Where a hyperparameter is latent, the normaliser must be
    computed and not estimated. It is for a product over axes, and for a Matérn or rational
    quadratic similarity in one or two dimensions; others are refused. In a guide, use
    ``TraceGraph_ELBO`` unless ``has_rsample``.

    >>> from contdpp_jax.numpyro import KDPPDistribution
    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> KDPPDistribution(cd.KDPP(cd.spectral(kernel, rank=16), k=3)).event_shape
    (3, 1)
    """

    pytree_data_fields = ("process",)

    def __init__(self, process: KDPP, *, validate_args: bool | None = None) -> None:
        if not isinstance(process, KDPP):
            raise ValueError(
                f"process must be a cd.KDPP, got {type(process).__name__}. For a DPP, whose size "
                "varies, use DPPDistribution."
            )
        self.process = process
        super().__init__(event_shape=(process.k, process.kernel.dim), validate_args=validate_args)

    @distributions.constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> Any:  # type: ignore[override]
        return _Support(unweighted(self.process.kernel.quality))

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry an unbiased pathwise gradient."""
        return as_route(self.process).has_pathwise_gradient

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if as_route(self.process).has_pathwise_gradient:
            return self.process.sample(key, sample_shape)
        # A loss that adds a draw's score, as ``TraceGraph_ELBO`` does, stops the draw's gradient.
        points = detached(self.process).sample(key, sample_shape)
        return refuse_if_used(points, as_route(self.process), _NOT_SCORED)

    @distributions.util.validate_sample
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return _exact_log_prob(self.process, value)


class DPPDistribution(distributions.Distribution):
    """A ``cd.DPP`` or a ``cd.spatial.Process`` as the likelihood of sets of any size.

    An observation is ``(..., n, d)`` points or a ``PointSet``, and a draw is a ``PointSet``. The
    event shape is ``(1, d)``, which NumPyro lets any n match. A set cannot be latent, since its
    size varies. Latent hyperparameters are as in ``KDPPDistribution``.

    >>> from contdpp_jax.numpyro import DPPDistribution
    >>> process = cd.spatial.Process(cd.spatial.Gauss(2.0, 0.1), cd.spatial.Window.box(0, 1))
    >>> print(f"{DPPDistribution(process).log_prob(jnp.array([[0.2], [0.7]])):.1f}")
    -0.3
    """

    pytree_data_fields = ("process",)
    support = _AnySet()

    def __init__(self, process: DPP | Process, *, validate_args: bool | None = None) -> None:
        if not isinstance(process, DPP | Process):
            raise ValueError(
                f"process must be a cd.DPP or a cd.spatial.Process, got {type(process).__name__}. "
                "For a KDPP use KDPPDistribution."
            )
        self.process = process
        dim = process.kernel.dim if isinstance(process, DPP) else process.window.dim
        super().__init__(event_shape=(1, dim), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> PointSet:  # type: ignore[override]
        return self.process.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if isinstance(self.process, DPP):
            return _exact_log_prob(self.process, value)
        return scored(self.process, value, is_guess=True)


def _exact_log_prob(process: KDPP | DPP, value: Any) -> Array:
    """``log_prob``, with no derivative that is an estimate."""
    route = as_route(process)
    if not route.has_smooth_normalizer:
        remedy = "Hold the kernel fixed, or estimate it with cd.fit."
        if has_spectrum(on_a_line(route.kernel)):
            remedy = with_a_rank(route.kernel)
        forbid_derivative(traced_reals(route), _ONLY_ESTIMATED.format(remedy))
    return log_prob_with(process, value, Effort.usual()._replace(must_be_smooth=True))
