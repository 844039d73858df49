"""Refusing a derivative where a draw has no unbiased one, so that it is never a silent zero."""

from typing import Any, TypeVar

from contdpp_jax.numerics.transforms import forbid_derivative, traced_reals

T = TypeVar("T")


def refusal(what: str) -> str:
    """The message for a draw that has no unbiased pathwise gradient."""
    return (
        f"There is no unbiased gradient through {what}. Use cd.expectation, or apply "
        "jax.lax.stop_gradient to the process or sampler if you mean the draw to be a constant."
    )


def refuse_gradient(source: Any, draws: T, what: str, remedy: str | None = None) -> T:
    """``draws``, which raise an error if anything in ``source`` is differentiated."""
    forbid_derivative(traced_reals(source), " ".join(filter(None, [refusal(what), remedy])))
    return draws
