"""Raising, after a compiled program has run, the error that an eager call would have raised.

A check that meets traced values can only put NaN in its result. It also calls
``with_runtime_check``, which does nothing unless the caller is inside ``checked``. There it adds a
host callback that runs only if the check fails. The callback records a *complaint*, which is a
function that raises the check's error. ``checked`` waits for the program to end, and then calls the
first complaint.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

P = ParamSpec("P")
T = TypeVar("T")

# Where a failure is reported. This is None outside ``checked``, and usually the identifier of the
# calling thread inside it. If ``checked`` is itself being traced it is ``_THE_PROGRAM``, and the
# callback raises the error. The value is part of the key of jit's cache, so a function that was
# compiled without checks is traced again.
_LISTENER = jax.make_user_context(None)
_THE_PROGRAM = "the program"

# For each thread that is inside ``checked``, the complaint of its first failure.
_COMPLAINTS: dict[int, Callable[[], Any]] = {}
# For each such thread, the functions that give its warnings.
_NOTICES: dict[int, list[Callable[[], Any]]] = {}
# The conditions of the enclosing ``check_only_if`` contexts.
_CONDITIONS: contextvars.ContextVar[tuple[Array, ...]] = contextvars.ContextVar("on", default=())


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Make a traced function raise this library's errors, where it would return NaN.

    The checks need a compilation of their own, and the call waits for its result. ``function``
    itself stays as it was, with no callback in it.

    Args:
        function: Any function that uses this library. It may be jitted and may have run already,
            and it may hold ``vmap``, ``scan`` and ``grad``.

    Returns:
        A function with the same arguments and result. It raises the ``ValueError`` of the first
        check that fails, and gives the warnings of an eager call. If it is itself put under
        ``jit``, JAX wraps that error in its own.

    Raises:
        ValueError: If ``function`` is not callable.

    Examples:
        >>> @jax.jit
        ... def draw(scale):
        ...     kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Matern(scale))
        ...     return kernel.matrix(jnp.zeros(1), jnp.ones(1))
        >>> cd.checked(draw)(-1.0)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: Matern similarity: scale must be positive, got -1...
    """
    if not callable(function):
        raise ValueError(
            f"checked takes a function, got {type(function).__name__}. Write "
            "cd.checked(step)(*arguments)."
        )

    @functools.wraps(function, updated=())
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_inside_checked():
            return function(*args, **kwargs)
        if is_staging():  # No Python runs after such a program, so it must raise by itself.
            with _LISTENER(_THE_PROGRAM):
                return function(*args, **kwargs)
        thread = threading.get_ident()
        _COMPLAINTS.pop(thread, None)
        try:
            with _LISTENER(thread):
                result = function(*args, **kwargs)
            jax.block_until_ready(_to_wait_for(result))
            jax.effects_barrier()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "failed to find a local CPU device" not in str(error):
                raise
            raise ValueError(
                "A check has failed, or a function must run on the host, and JAX has no CPU device "
                "to report that through. Add one, as in JAX_PLATFORMS=cuda,cpu, and run again."
            ) from error
        finally:  # An error that the NaN caused later would hide the true one.
            for notice in _NOTICES.pop(thread, ()):
                notice()
            if complaint := _COMPLAINTS.pop(thread, None):
                _raise(complaint)
        return result

    return wrapped


def with_runtime_check(
    tree: T, has_failed: Callable[[], Any], complain: Callable[..., Any], *seen: Any
) -> T:
    """Return ``tree``, with a check attached to it if the caller is inside ``checked``.

    Args:
        tree: The values that the failure would invalidate. The check runs only if they are used.
        has_failed: Gives traced flags, of which any true one means a failure.
        complain: Raises the error. It gets ``seen`` in NumPy, from the first lane that failed.
        *seen: The traced values that the message needs.
    """
    listener = _LISTENER.value
    if listener is None:
        return tree

    def record(*values: Any) -> np.bool_:
        complaint = functools.partial(complain, *jax.tree.map(np.array, values))
        if listener == _THE_PROGRAM:
            _raise(complaint)
        _COMPLAINTS.setdefault(listener, complaint)
        return np.True_

    failed = functools.reduce(jnp.logical_and, _CONDITIONS.get(), jnp.any(has_failed()))
    failed, seen = _first_failure(failed, lax.stop_gradient(jax.tree.map(jnp.asarray, seen)))
    flag = jax.ShapeDtypeStruct((), bool)
    # Whatever uses the result waits for the callback, so a cause is reported before its effects.
    is_reported = lax.cond(
        failed, lambda: failed & jax.pure_callback(record, flag, *seen), lambda: failed
    )

    def after(leaf: Any) -> Any:
        """Make a leaf depend on the callback, without changing it unless the check has failed."""
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf * jnp.where(is_reported, jnp.nan, 1.0)
        return jnp.where(is_reported, jnp.ones_like(leaf), leaf)

    return jax.tree.map(after, tree)


def with_warning(warn: Callable[..., Any], *seen: Any) -> None:
    """Inside ``checked``, call ``warn`` on the values of the traced ``seen``, after the run."""
    listener = _LISTENER.value

    def record(*values: Any) -> None:
        notice = functools.partial(warn, *jax.tree.map(np.array, values))
        notice() if listener == _THE_PROGRAM else _NOTICES.setdefault(listener, []).append(notice)

    if listener is not None:
        jax.debug.callback(record, *seen)


@jax.custom_batching.custom_vmap
def _first_failure(failed: Array, seen: Any) -> tuple[Array, Any]:
    """Return both arguments, or under ``vmap`` those of the first lane that has ``failed``.

    The result is never batched, so the branch that holds the callback stays a true branch.
    """
    return failed, seen


@_first_failure.def_vmap
def _(size: int, batched: Any, failed: Array, seen: Any) -> tuple[Any, Any]:
    lane = jnp.argmax(failed) if batched[0] else 0

    def pick(leaf: Array, is_batched: bool) -> Array:
        if not is_batched:
            return leaf
        is_first = (jnp.arange(size) == lane).reshape(size, *[1] * (leaf.ndim - 1))
        return jnp.where(is_first, leaf, jnp.zeros_like(leaf)).sum(0).astype(leaf.dtype)

    first = _first_failure(*jax.tree.map(pick, [failed, seen], list(batched)))
    return first, jax.tree.map(lambda _: False, first)


@contextlib.contextmanager
def check_only_if(condition: Array) -> Iterator[None]:
    """A context in which a failed check counts only in the lanes where ``condition`` holds."""
    token = _CONDITIONS.set((*_CONDITIONS.get(), condition))
    try:
        yield
    finally:
        _CONDITIONS.reset(token)


def is_inside_checked() -> bool:
    """Whether the caller is inside ``checked``."""
    return _LISTENER.value is not None


def without_runtime_checks() -> Any:
    """Return a context that turns the checks of ``checked`` off.

    It is for inner code, which may meet NaN on purpose and leaves the checks to its caller.
    """
    return _LISTENER(None) if is_inside_checked() else contextlib.nullcontext()


def is_staging() -> bool:
    """Whether a compiled call on concrete values would join a caller's program, and not run now."""
    return isinstance(_identity(np.False_), jax.core.Tracer)


_identity = jax.jit(lambda x: x)


def _to_wait_for(result: Any) -> list[Array]:
    """Return the arrays to wait for, so that every callback behind ``result`` has run.

    Those are the result's own arrays. If it has none, or if an eager ``vmap`` or ``grad`` hides
    them, they are all live arrays.
    """
    arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    is_hidden = not arrays or any(isinstance(array, jax.core.Tracer) for array in arrays)
    return jax.live_arrays() if is_hidden else arrays


def _raise(complaint: Callable[[], Any]) -> None:
    """Call ``complaint`` to raise its error, and raise a general one if it finds nothing wrong."""
    complaint()
    raise ValueError(
        "A check failed under the trace, by so little that it passes on the host. The value is on "
        "the edge of what is valid, so move it further inside."
    )
