"""The supports of sets of points, and the bijections through which NUTS moves a latent set."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions

from contdpp_jax.ensembles.base import Ensemble
from contdpp_jax.ensembles.planar import Spherical
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.sphere import Sphere
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.support import box_of, unweighted
from contdpp_jax.plumbing.transforms import detached


class QualitySupport(distributions.constraints.interval):
    """Sets of points in a box around a quality's support, or in all of space.

    It subclasses ``interval`` because that is how NumPyro tells that a support may depend on latent
    values. For any other constraint, NumPyro would map the draws back to the support with the
    latent values that the run started from.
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


@distributions.biject_to.register(QualitySupport)
def _(support: QualitySupport) -> Any:
    """The bijection from unconstrained space onto a quality's support.

    It is centred and scaled as the quality is, so that NumPyro's starting values, which are near
    zero, map to points with a positive density.
    """
    transforms = distributions.transforms
    quality = support.quality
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
    declared = getattr(getattr(quality, "distribution", None), "support", None)
    if isinstance(declared, distributions.constraints.Constraint):
        return transforms.IndependentTransform(
            distributions.biject_to(declared), 2 - declared.event_dim
        )
    num_draws = 64  # These give a rough centre and spread, for a quality that states none.
    draws = detached(quality).sample(jax.random.key(0), (num_draws,))
    affine = transforms.LowerCholeskyAffine(draws.mean(0), jnp.diag(draws.std(0)))
    return transforms.IndependentTransform(affine, 1)


class _OnTheSphere(distributions.constraints.ParameterFreeConstraint):
    """Sets of points on the unit sphere. NumPyro's own ``sphere`` has no bijection."""

    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return jnp.all(Sphere(3).log_value(jnp.asarray(x)) == 0, axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return Sphere(3).sample(jax.random.key(0), jnp.shape(prototype)[:-1])


class _WrapThePlane(distributions.transforms.ParameterFreeTransform):
    """Takes a standard normal point y of the plane to a uniform point of the sphere.

    The origin goes to the north pole. The share of the sphere that lies south of y's image is
    exp(-‖y‖²/2), so only the south pole is left out.
    """

    domain = distributions.constraints.independent(distributions.constraints.real, 2)
    codomain = _OnTheSphere()

    def __call__(self, y: Any) -> Array:
        half_square = jnp.maximum((y**2).sum(-1, keepdims=True) / 2, 1e-12)
        south, north = jnp.exp(-half_square), -jnp.expm1(-half_square)
        across = y * jnp.exp(-half_square / 2) * jnp.sqrt(2 * north / half_square)
        return jnp.concatenate([across, south - north], -1)

    def _inverse(self, x: Any) -> Array:
        across, height = x[..., :2], x[..., 2:]
        square = jnp.maximum((across**2).sum(-1, keepdims=True), 1e-12)
        smaller_share = square / (2 + 2 * jnp.abs(height))  # It keeps its digits near a pole.
        half_square = -jnp.where(height > 0, jnp.log1p(-smaller_share), jnp.log(smaller_share))
        return across * jnp.sqrt(2 * half_square / square)

    def log_abs_det_jacobian(self, y: Any, x: Any, intermediates: Any = None) -> Array:
        return (math.log(2) - (y**2).sum(-1) / 2).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 3)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2)


@distributions.biject_to.register(_OnTheSphere)
def _(support: _OnTheSphere) -> Any:
    return _WrapThePlane()


def support_of(ensemble: Ensemble) -> Any:
    """The NumPyro constraint that an ensemble's sets satisfy."""
    constraints = distributions.constraints
    if isinstance(ensemble, Spherical):
        return _OnTheSphere()
    low, high = ensemble.support
    if high < math.inf:
        return constraints.independent(constraints.interval(low, high), 2)
    return constraints.independent(constraints.positive if low == 0 else constraints.real, 2)


class AnySet(distributions.constraints.ParameterFreeConstraint):
    """A support that accepts any set, and leaves ``log_prob`` to judge the points.

    NumPyro finds no bijection for it, and so refuses to make such a set latent.
    """

    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return jnp.ones(jnp.shape(x)[:-2], bool)
