"""Maximum likelihood."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, checked_kernel
from contdpp_jax.kernels.leaves import leaves_of, named_leaves
from contdpp_jax.kernels.support import translated
from contdpp_jax.learning import descent, monte_carlo
from contdpp_jax.learning.likelihood import MODELS, needs_wide_places
from contdpp_jax.learning.parameters import Coordinates, leaf_names
from contdpp_jax.learning.patterns import Patterns, observed_patterns, origin_for, placed
from contdpp_jax.learning.result import Fit, Optimum
from contdpp_jax.learning.starting import near_the_data
from contdpp_jax.numerics.checks import (
    as_choice,
    as_count,
    as_float,
    as_numpy,
    float_type,
    is_traced,
)
from contdpp_jax.numerics.devices import in_enough_digits
from contdpp_jax.numerics.module import replace
from contdpp_jax.routes.base import EstimateOptions
from contdpp_jax.spectra.resolved import has_normalizer


def fit(
    kernel: Kernel,
    patterns: Any,
    model: str = "dpp",
    trainable: str | Iterable[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 500,
    progress: bool | None = None,
    key: Array | None = None,
    num_samples: int | None = None,
) -> Fit:
    """Maximise ``log_likelihood``, starting from ``kernel``.

    The loop runs in Python, so that the resolution can follow the scale, and in float64
    except on TPU. To fit under ``jit``, write a loop around ``constrain``. Where the normaliser is
    estimated, the standard errors include that noise.

    Args:
        kernel: The start, and the values of the leaves that are not trained. A trained scale
            that is far below the spacing of the points starts from that spacing instead.
        patterns: As for ``log_likelihood``.
        model: As for ``log_likelihood``. A marginal kernel stays valid throughout.
        trainable: Leaf names, such as ``("similarity.scale", "log_amplitude")``. By default
            those of ``unconstrain``, but for the amplitude of a k-DPP, which has no effect.
        optimizer: An Optax optimiser of plain parameters, such as ``optax.adam(0.1)``. By default
            L-BFGS; or with an estimated normaliser Fisher scoring, and Adam for a network.
        max_steps: The most updates to take.
        progress: Whether to show a bar. By default it appears after two seconds.
        key: As for ``log_likelihood``.
        num_samples: As for ``log_likelihood``.

    >>> start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
    >>> result = cd.fit(start, jnp.array([0.1, 0.27, 0.5, 0.58, 0.9]), model="kdpp")
    >>> result.converged, list(result.standard_errors)
    (True, ['similarity.scale'])
    """
    if is_traced((kernel, patterns)):
        raise ValueError(
            "fit cannot run under a transformation. Loop over cd.log_likelihood instead."
        )
    kernel, model = checked_kernel(kernel), as_choice(model, "model", MODELS)
    names = leaf_names(kernel, trainable, "trainable")
    if model == "kdpp":
        names = tuple(name for name in names if name != "log_amplitude")
    if not names:
        raise ValueError(f"trainable names no leaf that model={model!r} depends on.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.1), got {optimizer!r}."
        )
    max_steps, effort = as_count(max_steps, "max_steps"), EstimateOptions.usual(num_samples, key)
    given = observed_patterns(patterns, kernel)

    def search() -> tuple[Optimum, Patterns]:
        origin, weights = origin_for(kernel, given), as_float(given.weights, "weights")
        local, data = placed(kernel, given._replace(weights=weights), origin)
        start = near_the_data(Coordinates(local, names), data)
        if has_normalizer(kernel):
            found = descent.maximise(start, data, model, optimizer, max_steps, progress)
        else:
            found = monte_carlo.maximise(start, data, model, optimizer, max_steps, progress, effort)
        if origin.any():
            moved = translated(found.kernel.quality, origin)
            found = found._replace(kernel=replace(found.kernel, quality=moved))
        return found, data

    is_wide = float_type() == np.float64 or needs_wide_places(kernel, given)
    # A user's float32 arrays may meet our float64 here, by our choice and not by theirs.
    with jax.enable_x64(is_wide), jax.numpy_dtype_promotion("standard"):
        found, data = in_enough_digits(search, lambda result: not result[0].message)
    value, error, errors = jax.tree.map(lambda a: as_float(a, "fit"), found[1:4])
    sizes = set(data.mask.sum(1)[np.asarray(data.weights) > 0].tolist())
    return Fit(
        _with_trained(kernel, found.kernel, names),
        value,
        errors,
        not found.message,
        found.steps,
        found.message or "Converged.",
        model,
        error,
        sizes.pop() if len(sizes) == 1 else None,
    )


def _with_trained(kernel: Kernel, found: Kernel, names: tuple[str, ...]) -> Kernel:
    """``kernel`` with the named leaves of ``found``. Only a far place stays float64."""
    leaves, new = named_leaves(kernel), leaves_of(found)
    for name in names:
        is_place = new[name].parent is new[name].owner and new[name].key in ("loc", "low", "high")
        leaves[name] = (as_numpy if is_place else as_float)(new[name].value, name)
    return checked_kernel(jax.tree.unflatten(jax.tree.structure(kernel), leaves.values()))
