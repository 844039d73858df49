"""Point processes as NumPyro distributions.

``KDPPDistribution`` is for sets of a fixed size, which may be observed or latent. NumPyro samples a
latent value in unconstrained space, so this file also defines the supports of such sets, and
registers a bijection onto each. ``DPPDistribution`` is for sets of any size, which must be
observed.
"""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.ensembles.base import Ensemble
from contdpp_jax.kernels.support import unweighted
from contdpp_jax.plumbing.checks import array_module, as_data
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.refusal import refuse_if_used
from contdpp_jax.plumbing.transforms import detached
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.interface import (
    PointProcess,
    inferred_log_prob,
    points_header,
    sources_of,
)
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.reading.points import as_patterns
from contdpp_jax.spatial.process import Process

try:
    # Through the parent: ArviZ 1 leaves a lazy ``numpyro``, which would load a submodule twice.
    from numpyro import distributions

    from contdpp_jax.numpyro.supports import AnySet, QualitySupport, support_of
except ImportError as error:
    raise ImportError(
        "contdpp_jax.numpyro needs NumPyro: pip install numpyro, or install this package's "
        "[numpyro] extra."
    ) from error

__all__ = ["DPPDistribution", "KDPPDistribution"]


_NOT_SCORED = (
    "There is no unbiased gradient through this process's draws. In a guide use TraceGraph_ELBO, "
    "which adds their score. Elsewhere use cd.expectation."
)


class KDPPDistribution(distributions.Distribution):
    """A ``KDPP`` or an ensemble as a prior or a likelihood, with events of shape ``(k, d)``.

    Any kernel will do while it is fixed. Where a hyperparameter is latent, the normaliser must be
    computed and not estimated. It is computed in up to three dimensions, for a product over axes,
    and for a few rows of data; other kernels are refused. In a guide, use
    ``TraceGraph_ELBO`` unless ``has_rsample`` is true.

    Args:
        process: A ``cd.KDPP``, or an ensemble from ``cd.ensembles``.
        validate_args: Whether NumPyro checks that values lie in the support. By default it follows
            NumPyro's global setting.

    Raises:
        ValueError: If ``process`` is of any other type.

    Examples:
        >>> from contdpp_jax.numpyro import KDPPDistribution
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> KDPPDistribution(cd.KDPP(cd.spectral(kernel, rank=16), k=3)).event_shape
        (3, 1)
    """

    pytree_data_fields = ("process",)

    def __init__(self, process: KDPP | Ensemble, *, validate_args: bool | None = None) -> None:
        if not isinstance(process, PointProcess) or process.fixed_size is None:
            raise ValueError(
                f"process must be a cd.KDPP or an ensemble, got {type(process).__name__}. For a "
                "DPP, whose size varies, use DPPDistribution."
            )
        self.process = process
        super().__init__(event_shape=(process.fixed_size, process.dim), validate_args=validate_args)

    @distributions.constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> Any:  # type: ignore[override]
        """The constraint on a set, from which NumPyro finds a bijection for a latent one."""
        if isinstance(self.process, Ensemble):
            return support_of(self.process)
        return QualitySupport(unweighted(self.process.kernel.quality))

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry an unbiased pathwise gradient."""
        return self.process.has_pathwise_gradient

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw independent sets of points.

        If ``has_rsample`` is false, differentiating through the draws is refused, or gives NaN in
        forward mode.

        Args:
            key: A PRNG key.
            sample_shape: The shape of the batch of sets. It is static under ``jit``.

        Returns:
            ``(*sample_shape, k, d)`` points.
        """
        if self.has_rsample:
            return self.process.sample(key, sample_shape)
        # A loss that adds a draw's score, as ``TraceGraph_ELBO`` does, stops the draw's gradient.
        points = detached(self.process).sample(key, sample_shape)
        return refuse_if_used(points, sources_of(self.process), _NOT_SCORED)

    @distributions.util.validate_sample
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of points in the order given, as in ``KDPP.log_prob``.

        Args:
            value: ``(..., k, d)`` points.
            intermediates: Part of NumPyro's interface. It is ignored.

        Returns:
            ``(...)`` values.

        Raises:
            ValueError: If the kernel is differentiated and its normaliser is only estimated.
        """
        return inferred_log_prob(self.process, value)


class DPPDistribution(distributions.Distribution):
    """A ``cd.DPP`` or a ``cd.spatial.Process`` as the likelihood of sets of any size.

    An observation is ``(..., n, d)`` points or a ``PointSet``, and a draw is a ``PointSet``. The
    event shape is ``(1, d)``, which NumPyro lets any n match. A set cannot be latent, since its
    size varies. Latent hyperparameters are as in ``KDPPDistribution``. Inside a plate, observe one
    set for each of its members, and ``stack`` them first if their sizes differ. A set that is
    masked may hold anything.

    Args:
        process: A ``cd.DPP`` or a ``cd.spatial.Process``.
        validate_args: NumPyro's flag for checking arguments. The support accepts any set, so it is
            ``log_prob`` that judges the points.

    Raises:
        ValueError: If ``process`` is of any other type.

    Examples:
        >>> from contdpp_jax.numpyro import DPPDistribution
        >>> process = cd.spatial.Process(cd.spatial.Gauss(2.0, 0.1), cd.spatial.Window.box(0, 1))
        >>> print(f"{DPPDistribution(process).log_prob(jnp.array([[0.2], [0.7]])):.1f}")
        -0.3
    """

    pytree_data_fields = ("process", "_is_seen")
    support = AnySet()

    def __init__(self, process: DPP | Process, *, validate_args: bool | None = None) -> None:
        if not isinstance(process, PointProcess) or process.fixed_size is not None:
            raise ValueError(
                f"process must be a cd.DPP or a cd.spatial.Process, got {type(process).__name__}. "
                "For a KDPP use KDPPDistribution."
            )
        self.process = process
        self._is_seen: Any = None  # The flags that ``mask`` sets, or None to score every set.
        super().__init__(event_shape=(1, process.dim), validate_args=validate_args)

    def stack(self, patterns: Any) -> PointSet:
        """Pad sets of different sizes into one observation, since NumPyro needs a single shape.

        Args:
            patterns: A list of m sets of points, each ``(n, d)`` for its own n; or one such set. A
                set may be an array, a table or a map layer.

        Returns:
            A ``PointSet`` of ``(m, largest n, d)`` points, or of the one set.

        Examples:
            >>> from contdpp_jax.numpyro import DPPDistribution
            >>> window = cd.spatial.Window.box(0, 1)
            >>> process = cd.spatial.Process(cd.spatial.Gauss(2.0, 0.1), window)
            >>> DPPDistribution(process).stack([[[0.2], [0.7]], [[0.5]]]).shape
            (2, 2, 1)
        """
        return as_patterns(
            patterns, self.event_shape[-1], "patterns", as_data, points_header(self.process)
        )

    def expand(self, batch_shape: Any) -> "DPPDistribution":
        """Make a batch of independent copies, as ``numpyro.plate`` does.

        This replaces NumPyro's own wrapper, which would mistake a ``PointSet`` for an array.

        Args:
            batch_shape: The shape of the batch, which is broadcast with the present one.

        Returns:
            A ``DPPDistribution`` of the same process, with that batch shape.
        """
        expanded = copy.copy(self)
        expanded._batch_shape = jnp.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        return expanded

    def mask(self, mask: Any) -> "DPPDistribution":  # type: ignore[override]
        """Leave some sets of a batch out of the likelihood.

        Args:
            mask: Booleans that broadcast with the batch shape, true for the sets to score. They may
                be traced, and are combined with any earlier mask.

        Returns:
            A ``DPPDistribution`` whose ``log_prob`` is 0 for the other sets, whatever they hold.
        """
        xp = array_module(mask, self._is_seen)
        mask = xp.asarray(mask).astype(bool)
        masked = self.expand(mask.shape)
        masks = (mask,) if self._is_seen is None else xp.broadcast_arrays(mask, self._is_seen)
        masked._is_seen = masks[0] & masks[-1]
        return masked

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> PointSet:  # type: ignore[override]
        """Draw independent sets of points, whose sizes vary.

        Args:
            key: A PRNG key.
            sample_shape: The shape of the draws, in front of the batch shape. It is static under
                ``jit``.

        Returns:
            A ``PointSet`` of ``(*sample_shape, *batch_shape, n, d)`` points, padded to a common n.
        """
        return self.process.sample(key, (*sample_shape, *self.batch_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of each set, as the process's own ``log_prob`` defines it.

        Args:
            value: ``(..., n, d)`` points, or a ``PointSet`` such as ``stack`` gives.
            intermediates: Part of NumPyro's interface. It is ignored.

        Returns:
            ``(...)`` values, broadcast with the batch shape. They are 0 for sets that are masked.

        Raises:
            ValueError: If a ``DPP``'s kernel is differentiated and its normaliser is only
                estimated, or if concrete points of a spatial process repeat or lie outside its
                window.
        """
        if self._is_seen is not None:
            value = self._emptied(value)
        scores = inferred_log_prob(self.process, value)
        scores = jnp.broadcast_to(scores, jnp.broadcast_shapes(scores.shape, self.batch_shape))
        if self._is_seen is None:
            return scores
        return jnp.where(jnp.broadcast_to(self._is_seen, scores.shape), scores, 0)

    def _emptied(self, value: Any) -> PointSet:
        """Empty each masked set, whose points could otherwise cause an error or NaN gradients."""
        if isinstance(value, np.ndarray | Array) and value.ndim > 1:
            value = PointSet(value, np.ones(value.shape[:-1], bool))  # type: ignore[arg-type]
        points, mask = value if isinstance(value, PointSet) else self.stack(value)
        xp = array_module(mask, self._is_seen)
        mask = xp.logical_and(*xp.broadcast_arrays(xp.asarray(mask), self._is_seen[..., None]))
        xp = array_module(points)
        return PointSet(xp.broadcast_to(points, (*mask.shape, points.shape[-1])), mask)
