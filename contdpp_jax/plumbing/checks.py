"""Turning user input into arrays, and refusing what is wrong with it.

A wrong concrete value raises ``ValueError``. A traced value cannot be read, so a wrong one turns to
NaN, which ``runtime_checks.checked`` turns back into the error.

Throughout, an argument called ``name`` is what an error message calls the user's value.
"""

import functools
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.plumbing.devices import device_of, has_float64
from contdpp_jax.plumbing.meshes import outside_the_trace
from contdpp_jax.plumbing.metadata import refuse_times, refuse_units
from contdpp_jax.plumbing.runtime_checks import is_staging, with_runtime_check, with_warning

T = TypeVar("T")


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


def array_module(*values: Any) -> Any:
    """Return ``jax.numpy`` for traced values, and else NumPy, which keeps all their digits."""
    return jnp if is_traced(values) else np


def concrete(tree: Any) -> Any:
    """Return ``tree`` with NumPy leaves, or None if ``jit`` or ``vmap`` hides a value.

    Plain ``grad`` hides nothing. PRNG keys stay JAX arrays.
    """
    if not is_known(tree):
        return None
    leaves, layout = jax.tree.flatten(tree)
    values = map(_value, leaves)
    return jax.tree.unflatten(layout, [v if is_key(v) else np.asarray(v) for v in values])


def is_known(tree: Any) -> bool:
    """Whether ``concrete(tree)`` would give values. This copies none of them to the host."""
    return all(_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def _value(leaf: Any) -> Any:
    """Return the value behind a leaf, or None for a tracer that has no concrete value."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def as_numpy(value: Any, name: str) -> np.ndarray:
    """A float64 NumPy array from numbers, nested lists, an array or a data frame.

    A masked or missing entry is refused. NaN passes, for the caller to judge.
    """
    refuse_masked(value, name)
    refuse_units(value, name)
    value = densified(value)
    array = np.empty(0)
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim == 1 and array.size and np.ndim(array[0]):
            array = np.asarray(array.tolist())  # A column that holds a vector in each cell.
        if value is None or array.dtype.kind in "cmM":
            raise TypeError("not real")
        missing: Any = np.False_
        if array.dtype == object:
            missing = np.vectorize(_is_missing, [bool])(array)
        if not missing.any():
            return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        refuse_times(array, name)
        remedy = "Drop text columns, and give every row the same length."
        if isinstance(value, str):
            remedy = "Pass the values themselves, and not the name of their column."
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). {remedy}"
        ) from None
    raise ValueError(f"{name} has a missing value{_located(missing, value)}. Drop or replace it.")


def densified(value: Any) -> Any:
    """Return a PyTorch tensor or a SciPy sparse matrix, or a list of them, as NumPy can read it."""
    if isinstance(value, list | tuple) and value and densified(value[0]) is not value[0]:
        return list(map(densified, value))
    if hasattr(type(value), "toarray"):
        return value.toarray()
    if not hasattr(type(value), "detach"):
        return value
    value = value.detach().cpu().to_dense()
    return (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()


def refuse_masked(value: Any, name: str) -> None:
    """Raise ``ValueError`` if ``value`` has masked entries.

    Converting it to a plain array would drop the mask, and let the hidden numbers count.
    """
    masked = _mask_of(value)
    if masked.any():
        raise ValueError(
            f"{name} has masked, and so missing, values{_located(masked, value)}. Drop those rows "
            "with numpy.ma.compress_rows, or fill them."
        )


def _mask_of(value: Any) -> np.ndarray:
    """Flag the masked entries of an array, or the items of a list that have any.

    The result may be a single False, if nothing is masked.
    """
    if isinstance(value, list | tuple):
        masks = [_mask_of(item) for item in value if not isinstance(item, float | int)]
        if any(mask.any() for mask in masks):
            return np.array([_mask_of(item).any() for item in value])
    return np.asarray(np.ma.getmask(value) if np.ma.isMaskedArray(value) else False)


def _is_missing(entry: Any) -> bool:
    """Whether an entry of an object array is None, or pandas's NA or NaT."""
    return entry is None or type(entry).__name__ in ("NAType", "NaTType")


def _located(flags: np.ndarray, value: Any) -> str:
    """Return a phrase for an error message that says where ``flags`` are true.

    It gives the first such row and column, with the column's name if ``value`` is a data frame, and
    lists the first few rows.
    """
    if not flags.ndim:
        return ""
    most_rows = 8  # The message lists no more rows than this.
    first = np.argwhere(flags)[0]
    rows = np.unique(np.nonzero(flags)[0])
    where = f" in row {first[0]}" if flags.ndim < 3 else f" at index {tuple(first.tolist())}"
    if flags.ndim == 2:
        where += f", column {getattr(value, 'columns', range(flags.shape[1]))[first[1]]}"
    if len(rows) == 1:
        return where
    more = ", ..." if len(rows) > most_rows else ""
    return f"{where} ({len(rows)} rows in all: {', '.join(map(str, rows[:most_rows]))}{more})"


def as_float(value: Any, name: str) -> Array:
    """Convert to a JAX array of ``float_type``, on the device that ``value`` is committed to.

    A constant stays concrete, even under ``jit``.
    """
    if is_traced(value):
        if isinstance(value, list | tuple):
            return jnp.stack([as_float(item, name) for item in value])
        return jnp.asarray(value).astype(float_type())
    is_ready = isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type
    if is_ready and len(value.sharding.device_set) == 1:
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
    """Return ``value``, after checking that every entry meets a condition.

    A concrete value that fails raises the error. A traced one becomes NaN.

    Args:
        value: The array to check.
        holds: ``holds(value, xp)`` gives flags that must all be true. ``xp`` is NumPy for a
            concrete value, and ``jax.numpy`` for a traced one.
        message: The text of the error, in which ``{}`` stands for the value.
        error: The type of the error.
    """

    def check(known: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            if not np.all(holds(known, np)):
                raise error(message.replace("{}", np.array2string(known, precision=6, threshold=8)))

    return nan_unless(lambda: jnp.all(holds(value, jnp)), value, check, value)


def nan_unless(
    is_valid: Callable[[], Array], value: Array, check: Callable[..., Any], *seen: Any
) -> Array:
    """Return ``value``, after ``check(*seen)`` has had its chance to raise an error.

    Under a trace, the value and its derivative are NaN unless ``is_valid()``.
    """
    if (known := concrete(seen)) is not None:
        check(*known)
        return value
    valid = is_valid()
    return with_runtime_check(value * jnp.where(valid, 1.0, jnp.nan), lambda: ~valid, check, *seen)


def with_check(tree: T, has_failed: Callable[[], Any], check: Callable[..., Any], *seen: Any) -> T:
    """Return ``tree``, after ``check(*seen)`` has had its chance to raise an error.

    The check runs at once if ``seen`` is concrete. Otherwise it runs only inside ``checked``, and
    only when a flag from ``has_failed()`` says that it would raise.
    """
    known = concrete(seen)
    if known is None:
        return with_runtime_check(tree, has_failed, check, *seen)
    check(*known)
    return tree


def warn_from(check: Callable[..., Any], *seen: Any) -> None:
    """Call ``check(*seen)``, which may warn: now if it can, and else only inside ``checked``."""
    known = concrete(seen)
    with_warning(check, *seen) if known is None else check(*known)


def refuse_nan(value: Array, message: str, error: type[Exception] = ValueError) -> Array:
    """Return ``value``, but raise ``error(message)`` if it holds NaN.

    This is for inner code that signals a known failure with NaN. Under a trace the error is raised
    only inside ``checked``.
    """

    def check(known: np.ndarray) -> None:
        if np.isnan(known).any():
            raise error(message)

    return with_check(value, lambda: jnp.isnan(value), check, value)


def as_finite(value: Any, name: str) -> Array:
    """Convert as ``as_float`` does, and refuse NaN and infinity."""
    array = as_float(value, name)
    check = functools.partial(refuse_infinite, value=value, name=name)
    return nan_unless(lambda: jnp.isfinite(array).all(), array, check, array)


def as_data(value: Any, name: str) -> Any:
    """Convert to finite float64 NumPy, which keeps all the digits of map coordinates.

    A traced value cannot be converted so, and goes through ``as_finite`` instead.
    """
    if is_traced(value):
        return as_finite(value, name)
    array = as_numpy(value, name)
    refuse_infinite(array, value, name)
    return array


def refuse_infinite(array: np.ndarray, value: Any, name: str) -> None:
    """Raise ``ValueError`` if ``array`` is not finite. The user's ``value`` names the columns."""
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds NaN (a missing value) or an infinity"
            f"{_located(~np.isfinite(array), value)}, as {array.dtype}. Drop or replace those."
        )


def as_count(value: Any, name: str, least: int = 0, most: int | None = None) -> int:
    """Return ``value`` as a Python integer in ``[least, most]``, or raise ``ValueError``."""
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
    """Return ``value`` if it is one of ``choices``, and otherwise raise ``ValueError``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}, got {value!r}.")
    return value


def is_key(value: Any) -> bool:
    """Whether ``value`` is an array of typed PRNG keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_scalar(value: Any, name: str, positive: bool = False) -> Array:
    """Return ``value`` as one finite number, which must be above zero if ``positive`` is set."""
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
    """Round ``count`` up to a size of the form 2^n or 3·2^n, which is at least ``least``.

    Nearby counts then share one compilation.
    """
    size = least
    while size < count:
        size = size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3
    return size


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep the package's calls go."""
    package = __name__.partition(".")[0]
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def is_eager(tree: Any) -> bool:
    """Whether a compiled call on ``tree`` would run now, and not join a caller's ``jit``."""
    return not is_traced(tree) and not is_staging()
