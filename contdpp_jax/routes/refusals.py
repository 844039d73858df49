"""Refusing a derivative where a draw has no unbiased one, so that it is never a silent zero."""

from typing import Any, TypeVar

from contdpp_jax.plumbing.transforms import forbid_derivative, traced_reals

T = TypeVar("T")


def refusal(what: str) -> str:
    """Return the message that says there is no unbiased gradient through ``what``."""
    return (
        f"There is no unbiased gradient through {what}. Use cd.expectation, or apply "
        "jax.lax.stop_gradient to the process or sampler if you mean the draw to be a constant."
    )


def refuse_gradient(source: Any, draws: T, what: str, remedy: str | None = None) -> T:
    """Return ``draws``, and raise an error if any leaf of ``source`` is differentiated.

    The message names the draws as ``what``, and ends with ``remedy`` if there is one.
    """
    message = " ".join(filter(None, [refusal(what), remedy]))
    forbid_derivative(traced_reals(source), message)
    return draws
