"""The built-in qualities that are products over axes, and so can have a spectrum."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.frames import BoxFrame, Frame
from contdpp_jax.kernels.qualities.base import SeparableQuality, header_attribute
from contdpp_jax.kernels.qualities.densities import (
    AxisDensity,
    BoxDensity,
    CauchyDensity,
    GaussianDensity,
    LaplaceDensity,
)
from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.scales import (
    as_box,
    as_covariance,
    as_position,
    as_vector,
    check_dim,
)
from contdpp_jax.plumbing.checks import as_data
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.reading.names import are_related, matching_columns
from contdpp_jax.reading.tables import read, read_row, read_rows


class Gaussian(SeparableQuality):
    """The Gaussian quality, q(x) = exp(-Σu²/2) with u = (x - loc) / scale.

    The sum is over the axes. Points follow q², so without repulsion each is normal with mean
    ``loc`` and standard deviation scale / √2. Repulsion spreads a set wider than that. With a
    Gaussian similarity, the kernel's spectrum has a closed form. For a full covariance, use
    ``from_cov``.

    Args:
        loc: The centre of the points. Its shape ``(d,)`` sets the dimension, and a scalar means
            that d is 1.
        scale: The spread of the points about ``loc``, in the units of the coordinates. It is a
            positive scalar, or ``(d,)`` with a value for each axis.

    Raises:
        ValueError: If ``loc`` is not finite, ``scale`` is not positive, or their shapes disagree.

    Examples:
        >>> cd.quality.Gaussian(jnp.zeros(2), 1.0).log_value(jnp.ones(2))
        Array(-1., dtype=float32)
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.cov: Array | None = None

    @classmethod
    def from_cov(cls, loc: Any, cov: Any) -> Self:
        """Build q(x) = exp(-(x - loc)ᵀ cov⁻¹ (x - loc) / 2), whose axes may be correlated.

        Args:
            loc: The ``(d,)`` centre of the points.
            cov: A symmetric positive definite ``(d, d)`` matrix, in the squared units of the
                coordinates. Without repulsion, points have covariance cov / 2. Affandi, Fox and
                Taskar call this matrix Γ.

        Returns:
            A ``Gaussian`` whose leaves are ``loc`` and ``cov``. Its ``scale`` is None.

        Raises:
            ValueError: If ``cov`` is not symmetric and positive definite, or does not match
                ``loc``.

        Examples:
            >>> cd.quality.Gaussian.from_cov([0, 0], [[2, 1], [1, 2]]).dim
            2
        """
        loc, header = read_row(loc, "loc")
        names = read(cov, "cov")[1].names
        if names and header.names and are_related(names, header.names):
            # Put the columns in the order of ``loc``, and reorder the rows in the same way.
            order = matching_columns(names, header.names, "cov")
            cov = as_data(cov, "cov")[np.ix_(order, order)]
        named = header_attribute(header)
        return replace(object.__new__(cls), loc=loc, scale=None, cov=cov, **named)._validated()

    def log_profile(self, u: Array) -> Array:
        return GaussianDensity().log_profile(u)

    def _validated(self) -> Self:
        if self.cov is None:
            return super()._validated()
        cov = as_covariance(self.cov, "Gaussian quality: cov")
        loc = as_vector(self.loc, "Gaussian quality: loc")
        check_dim(cov, loc.size, "Gaussian quality: cov")
        spread = eagerly(lambda c: jnp.sqrt(jnp.diag(c)), cov)
        return replace(self, loc=as_position(self.loc, spread, "Gaussian quality: cov"), cov=cov)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale, self.cov)

    def _axis(self) -> AxisDensity:
        return self._closed_form(Gaussian, GaussianDensity())


class Laplacian(SeparableQuality):
    """The Laplacian quality, ``q(x) = exp(-Σ|u|)`` with u = (x - loc) / scale.

    The sum is over the axes. Points follow q², so without repulsion each coordinate has a Laplace
    law of scale ``scale / 2``. That has a sharper peak and longer tails than a Gaussian.

    Args:
        loc: The centre of the points. Its shape ``(d,)`` sets the dimension, and a scalar means
            that d is 1.
        scale: The spread of the points about ``loc``, in the units of the coordinates. It is a
            positive scalar, or ``(d,)`` with a value for each axis.

    Raises:
        ValueError: If ``loc`` is not finite, ``scale`` is not positive, or their shapes disagree.

    Examples:
        >>> cd.quality.Laplacian(0.0, 2.0).log_value(jnp.ones(1))
        Array(-0.5, dtype=float32)
    """

    reach = LaplaceDensity.reach

    def log_profile(self, u: Array) -> Array:
        return LaplaceDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._closed_form(Laplacian, LaplaceDensity())


class Cauchy(SeparableQuality):
    """The Cauchy quality, q(x) = Π 1 / (1 + u²) with u = (x - loc) / scale.

    The product is over the axes. Points follow q², so without repulsion each coordinate has
    Student's t law with 3 degrees of freedom and standard deviation ``scale``. Its tails are heavy,
    so some points lie very far out.

    Args:
        loc: The centre of the points. Its shape ``(d,)`` sets the dimension, and a scalar means
            that d is 1.
        scale: The spread of the points about ``loc``, in the units of the coordinates. It is a
            positive scalar, or ``(d,)`` with a value for each axis.

    Raises:
        ValueError: If ``loc`` is not finite, ``scale`` is not positive, or their shapes disagree.

    Examples:
        >>> jnp.exp(cd.quality.Cauchy(0.0, 1.0).log_value(jnp.ones(1)))
        Array(0.5, dtype=float32)
    """

    reach = CauchyDensity.reach

    def log_profile(self, u: Array) -> Array:
        return CauchyDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._closed_form(Cauchy, CauchyDensity())


class Uniform(SeparableQuality):
    """The uniform quality on a box: q(x) = 1 for low ≤ x ≤ high, and 0 elsewhere.

    All points lie in the box. Repulsion makes them somewhat denser near its edges, where they have
    fewer neighbours. ``fit`` leaves the corners alone by default.

    Args:
        low: The lower corner. Its shape ``(d,)`` sets the dimension, and a scalar means that d is
            1.
        high: The upper corner, as ``(d,)`` or as one scalar for all axes.

    Raises:
        ValueError: If a corner is not finite, the shapes disagree, or ``high`` is not above ``low``
            on every axis.

    Examples:
        >>> jnp.exp(cd.quality.Uniform([0, 0], [2, 3]).log_mass()).round()
        Array(6., dtype=float32)
    """

    reach = BoxDensity.reach
    _untrained = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        (low, high), header = read_rows(low, high, name="Uniform quality: a corner")
        self.low, self.high = as_box(low, high, "Uniform quality")
        self._remember(header)

    @property
    def dim(self) -> int:
        return self.low.size

    def log_profile(self, u: Array) -> Array:
        return BoxDensity().log_profile(u)

    def _validated(self) -> Self:
        low, high = as_box(self.low, self.high, "Uniform quality")
        return replace(self, low=low, high=high)

    def _frame(self) -> Frame:
        return BoxFrame.around(self.low.reshape(-1), self.high)

    def _axis(self) -> AxisDensity:
        return self._closed_form(Uniform, BoxDensity())

    def _extent(self) -> tuple[Any, ...]:
        return self.low, self.high

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, low=move(self.low), high=move(self.high))._validated()

    def _box(self) -> tuple[Array, Array]:
        low = self.low.reshape(-1)
        return low, self.high + 0 * low

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges((self.low, self.high), "the edges of a Uniform box")
