"""``fit``: maximum likelihood for a kernel's parameters.

This file checks the arguments, moves the data near the origin, picks a precision, and builds the
result. The search is in ``descent.py`` if the normaliser can be computed, and in ``monte_carlo.py``
if it must be estimated.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from contdpp_jax.execution.status import OK
from contdpp_jax.kernels.kernel import Kernel, checked_kernel, snapshot
from contdpp_jax.kernels.leaves import leaves_of
from contdpp_jax.kernels.support import translated
from contdpp_jax.learning import descent, monte_carlo
from contdpp_jax.learning.likelihood import MODELS, methods_of, needs_float64_points
from contdpp_jax.learning.parameters import Coordinates, leaf_names, with_leaves
from contdpp_jax.learning.patterns import Patterns, observed_patterns, origin_for, placed
from contdpp_jax.learning.result import Fit, Optimum
from contdpp_jax.learning.starting import near_the_data
from contdpp_jax.normalizers.axes import has_axes
from contdpp_jax.normalizers.choice import NormalizerOptions
from contdpp_jax.plumbing.checks import (
    as_choice,
    as_count,
    as_float,
    as_numpy,
    float_type,
    is_traced,
)
from contdpp_jax.plumbing.devices import in_enough_digits
from contdpp_jax.plumbing.module import replace
from contdpp_jax.routes.walk.target import check_kernel, target_of

_UNBOUNDED = "The fitted kernel passes its log_bound or bound. Raise that before drawing from it."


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
    """Fit a kernel to observed patterns of points, by maximising ``log_likelihood``.

    The loop runs in Python, so that the normaliser's resolution can follow the similarity's scale.
    To fit under ``jit``, write a loop around ``constrain``. The search is in float64 on a CPU. On a
    GPU it tries the session's precision first, and a TPU has no float64. Where the normaliser is
    estimated, the standard errors include that noise.

    Args:
        kernel: The start, and the values of the leaves that are not trained. A trained scale that
            is far below the spacing of the points starts from a third of that spacing instead.
        patterns: The observed sets, in any form that ``log_likelihood`` takes.
        model: ``"dpp"``, ``"kdpp"`` or ``"marginal"``, as in ``log_likelihood``. A marginal kernel
            stays valid throughout.
        trainable: The names of the leaves to train, such as
            ``("similarity.scale", "log_amplitude")``. The default is that of ``unconstrain``. A
            k-DPP's amplitude has no effect, and is never trained. Under the other models, leave
            it out only if you know it, or else the scale will be bent to match the patterns' sizes.
        optimizer: An Optax optimiser of plain parameters, such as ``optax.adam(0.1)``. The default
            is L-BFGS, or Adam for more than 64 parameters. With an estimated normaliser, Fisher
            scoring replaces L-BFGS, and no optimiser may use a line search.
        max_steps: The most updates to take.
        progress: Whether to show a bar. By default one appears after two seconds.
        key: A PRNG key for an estimated normaliser. The default is fixed.
        num_samples: The number of random sets in an estimated normaliser. By default it suits the
            size of the patterns.

    Returns:
        A ``Fit``, with the fitted kernel and its standard errors. A search that does not converge
            raises no error, so check ``converged`` and ``message``.

    Raises:
        ValueError: If it is called under a JAX transformation, if a pattern is impossible, if
            ``trainable`` names an unknown leaf or none that matters, or if no start with a finite
            likelihood is found.

    Examples:
        >>> start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
        >>> result = cd.fit(start, jnp.array([0.1, 0.27, 0.5, 0.58, 0.9]), model="kdpp")
        >>> result.converged, list(result.standard_errors)
        (True, ['similarity.scale'])
    """
    if is_traced((kernel, patterns)):
        raise ValueError(
            "fit cannot run under a transformation. Loop over cd.log_likelihood instead."
        )
    kernel = checked_kernel(kernel)
    model = as_choice(model, "model", MODELS)
    names = leaf_names(kernel, trainable, "trainable")
    if model == "kdpp":
        names = tuple(name for name in names if name != "log_amplitude")
    if not names:
        raise ValueError(f"trainable names no leaf that model={model!r} depends on.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.1), got {optimizer!r}."
        )
    max_steps = as_count(max_steps, "max_steps")
    options = NormalizerOptions.of(key, num_samples)
    given = observed_patterns(patterns, kernel)

    def search() -> tuple[Optimum, Patterns]:
        """Fit in the current precision. Return the optimum, and the patterns as it saw them."""
        origin = origin_for(kernel, given)
        weights = as_float(given.weights, "weights")
        local, data = placed(kernel, given._replace(weights=weights), origin)
        start = near_the_data(Coordinates(local, names), data)
        if not has_axes(kernel):
            check_kernel(snapshot(local), needs_bounds=False)
        if methods_of(local, data, model, options)[0].build:
            found = descent.maximise(start, data, model, optimizer, max_steps, progress)
        else:
            found = monte_carlo.maximise(
                start, data, model, optimizer, max_steps, progress, options
            )
        if not has_axes(kernel) and target_of(snapshot(found.kernel)).status != OK:
            found = found._replace(message=f"{_UNBOUNDED} {found.message}".strip())
        if origin.any():
            moved = translated(found.kernel.quality, origin)
            found = found._replace(kernel=replace(found.kernel, quality=moved))
        return found, data

    use_float64 = float_type() == np.float64 or needs_float64_points(kernel, given)
    # The search may mix a user's float32 arrays with float64. The user did not ask for that, so it
    # must work even if they have set strict type promotion.
    with jax.enable_x64(use_float64), jax.numpy_dtype_promotion("standard"):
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
    """Return ``kernel`` with the named leaves taken from ``found``, in the session's precision.

    Only a location or a corner that is far from the origin stays in float64.
    """
    leaves = {}
    new = leaves_of(found)
    for name in names:
        leaf = new[name]
        is_location = leaf.parent is leaf.owner and leaf.key in ("loc", "low", "high")
        leaves[name] = (as_numpy if is_location else as_float)(leaf.value, name)
    return checked_kernel(with_leaves(kernel, leaves))
