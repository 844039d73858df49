"""Turning user input into arrays, and refusing what is wrong with it.

Concrete values raise ``ValueError``. Traced values cannot be seen, so they turn to NaN,
which ``runtime_checks.checked`` turns back into the error.
"""

import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.devices import device_of, has_float64
from contdpp_jax.numerics.meshes import outside_the_trace
from contdpp_jax.numerics.runtime_checks import is_staging, with_runtime_check

T = TypeVar("T")

_MOST_ROWS = 8  # Named in a message.


def float_type() -> np.dtype:
    """Float32, or float64 when JAX has 64-bit values enabled."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """Machine epsilon of ``float_type``."""
    return float(np.finfo(float_type()).eps)


def precision_hint() -> str:
    """The remedy to append to a message about rounding, where there is one."""
    if float_type() == np.float64 or not has_float64():
        return ""
    return ", or use float64 (set JAX_ENABLE_X64=1)"


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to an enclosing transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: Any) -> Any:
    """``tree`` with NumPy leaves, or None if ``jit`` or ``vmap`` hides a value.

    Plain ``grad`` hides nothing.
    """
    if not is_known(tree):
        return None
    leaves, layout = jax.tree.flatten(tree)
    values = map(_value, leaves)
    return jax.tree.unflatten(layout, [v if is_key(v) else np.asarray(v) for v in values])


def is_known(tree: Any) -> bool:
    """Whether ``concrete`` would give its values. This copies none of them to the host."""
    return all(_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def _value(leaf: Any) -> Any:
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def as_numpy(value: Any, name: str) -> np.ndarray:
    """A float64 NumPy array from numbers, nested lists, an array or a data frame.

    A masked or missing entry is refused. NaN passes, for the caller to judge.
    """
    refuse_masked(value, name)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind == "c":
            raise TypeError("not real")
        missing: Any = np.isnat(array) if array.dtype.kind in "mM" else np.False_
        if array.dtype == object:
            missing = np.vectorize(_is_missing, [bool])(array)
        if not missing.any():
            return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "Drop text columns, and give every row the same length."
        ) from None
    raise ValueError(f"{name} has a missing value{_places(missing, value)}. Drop or replace it.")


def refuse_masked(value: Any, name: str) -> None:
    """NumPy would drop the mask, and let the hidden numbers count."""
    masked = _mask_of(value)
    if masked.any():
        raise ValueError(
            f"{name} has masked, and so missing, values{_places(masked, value)}. Drop those rows "
            "with numpy.ma.compress_rows, or fill them."
        )


def _mask_of(value: Any) -> np.ndarray:
    """Which entries are masked, in an array or in lists of them. It is one False if none is."""
    if isinstance(value, list | tuple):
        masks = [_mask_of(item) for item in value if not isinstance(item, float | int)]
        if any(mask.any() for mask in masks):
            return np.array([_mask_of(item).any() for item in value])
    return np.asarray(np.ma.getmask(value) if np.ma.isMaskedArray(value) else False)


def _is_missing(entry: Any) -> bool:
    return entry is None or type(entry).__name__ in ("NAType", "NaTType")


def _places(flags: np.ndarray, value: Any) -> str:
    """Where the first few ``flags`` are, by row and by a data frame's column name."""
    if not flags.ndim:
        return ""
    first, rows = np.argwhere(flags)[0], np.unique(np.nonzero(flags)[0])
    where = f" in row {first[0]}" if flags.ndim < 3 else f" at index {tuple(first.tolist())}"
    if flags.ndim == 2:
        where += f", column {getattr(value, 'columns', range(flags.shape[1]))[first[1]]}"
    if len(rows) == 1:
        return where
    more = ", ..." if len(rows) > _MOST_ROWS else ""
    return f"{where} ({len(rows)} rows in all: {', '.join(map(str, rows[:_MOST_ROWS]))}{more})"


def as_float(value: Any, name: str) -> Array:
    """An array of ``float_type``, on the same device. Constants stay concrete under ``jit``."""
    if is_traced(value):
        if isinstance(value, list | tuple):
            return jnp.stack([as_float(item, name) for item in value])
        return jnp.asarray(value).astype(float_type())
    settled = isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type
    if settled and len(value.sharding.device_set) == 1:
        return value
    is_plain = type(value) is np.ndarray and value.dtype.kind == "f"  # It needs no float64 copy.
    with outside_the_trace(), np.errstate(over="ignore"):
        array = value if is_plain else as_numpy(value, name)
        return jax.device_put(array.astype(float_type()), device_of(value))


def require(
    value: Array,
    holds: Callable[[Any, Any], Any],
    message: str,
    error: type[Exception] = ValueError,
) -> Array:
    """``value`` if ``holds(value, array_module)`` is true throughout."""

    def complain(known: np.ndarray) -> None:
        shown = np.array2string(known, precision=6, threshold=8)
        raise error(message.replace("{}", shown))

    known = concrete(value)
    if known is None:
        return nan_unless(jnp.all(holds(value, jnp)), value, complain, value)
    with np.errstate(all="ignore"):
        if not np.all(holds(known, np)):
            complain(known)
    return value


def nan_unless(is_valid: Array, value: Array, complain: Callable[..., Any], *seen: Any) -> Array:
    """``value``, or NaN in it and its derivative. Inside ``checked`` it calls ``complain``."""
    return with_runtime_check(
        value * jnp.where(is_valid, 1.0, jnp.nan), lambda: ~is_valid, complain, *seen
    )


def with_check(tree: T, has_failed: Callable[[], Any], check: Callable[..., Any], *seen: Any) -> T:
    """``tree``, once ``check(*seen)`` has had its chance to raise an error.

    The check runs at once on concrete values. On traced ones it runs only inside ``checked``,
    where the flags from ``has_failed()`` say that it would raise.
    """
    known = concrete(seen)
    if known is None:
        return with_runtime_check(tree, has_failed, check, *seen)
    check(*known)
    return tree


def refuse_nan(value: Array, message: str, error: type[Exception] = ValueError) -> Array:
    """``value``, in which inner code may have put NaN for the reason that ``message`` gives."""

    def check(known: np.ndarray) -> None:
        if np.isnan(known).any():
            raise error(message)

    return with_check(value, lambda: jnp.isnan(value), check, value)


def as_finite(value: Any, name: str) -> Array:
    """``as_float``, refusing NaN and infinity."""
    array = as_float(value, name)
    known = concrete(array)
    if known is None:
        is_finite = jnp.isfinite(array).all()
        return nan_unless(is_finite, array, lambda seen: _refuse_infinite(seen, None, name), array)
    _refuse_infinite(known, value, name)
    return array


def as_data(value: Any, name: str) -> Any:
    """Finite float64 NumPy, which keeps all the digits of map coordinates; or a traced array."""
    if is_traced(value):
        return as_finite(value, name)
    array = as_numpy(value, name)
    _refuse_infinite(array, value, name)
    return array


def _refuse_infinite(array: np.ndarray, value: Any, name: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds NaN (a missing value) or an infinity"
            f"{_places(~np.isfinite(array), value)}, as {array.dtype}. Drop or replace those."
        )


def as_count(value: Any, name: str, least: int = 0, most: int | None = None) -> int:
    """A Python integer in ``[least, most]``."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        hint = " It fixes an array shape, so under jit mark it static." if is_traced(value) else ""
        raise ValueError(f"{name} must be a Python integer, got {value!r}.{hint}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    if most is not None and count > most:
        raise ValueError(f"{name}={count} is above the limit of {most}. Ask for less.")
    return count


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """A batch shape from an integer or a sequence of them."""
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(as_count(size, "shape") for size in sizes)


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """One of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}, got {value!r}.")
    return value


def is_key(value: Any) -> bool:
    """Whether it is an array of typed PRNG keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_scalar(value: Any, name: str, positive: bool = False) -> Array:
    """One finite number, and above zero if ``positive``."""
    scalar = as_finite(value, name)
    if scalar.ndim:
        raise ValueError(f"{name} must be a scalar, got shape {scalar.shape}.")
    message = f"{name} must be positive, got {{}}."
    return require(scalar, lambda v, xp: v > 0, message) if positive else scalar


def as_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not is_key(key) or key.shape:
        raise ValueError(
            "key must be one PRNG key, such as jax.random.key(0), and comes first. "
            "For several keys use jax.vmap."
        )
    return key


def round_up(count: float, least: int = 8) -> int:
    """The next size of the form 2^n or 3·2^n, so that near sizes share a compilation."""
    size = least
    while size < count:
        size = size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3
    return size


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep the package's calls go."""
    package, frame, level = __name__.partition(".")[0], sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_eager(tree: Any) -> bool:
    """Whether a compiled call on ``tree`` would run now, and not join a caller's ``jit``."""
    return not is_traced(tree) and not is_staging()
