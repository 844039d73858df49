"""Refusing a value whose unit would be lost if it became a plain array."""

import datetime
from typing import Any

import numpy as np


def refuse_units(value: Any, name: str) -> None:
    """Raise if ``value`` is, or holds, a quantity from a package such as Astropy or Pint."""
    if _has_unit(value):
        raise ValueError(
            f"{name} has a physical unit, which would be dropped. Strip the units, with every "
            "length in the same one, as with value.to_value('m') or value.m_as('m')."
        )


def _has_unit(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_unit(item) for item in value if not isinstance(item, float | int))
    value = (
        value.data if hasattr(type(value), "coords") and hasattr(type(value), "dtype") else value
    )
    is_quantity = hasattr(type(value), "to_value") or hasattr(type(value), "m_as")
    return is_quantity or type(getattr(value, "dtype", None)).__name__ == "PintType"


def refuse_times(array: np.ndarray, name: str) -> None:
    """Raise if ``array`` holds dates or durations. Where their unit is known, they are counted."""
    first = array.flat[0] if array.dtype == object and array.size else None
    if array.dtype.kind in "mM" or isinstance(first, datetime.date | datetime.timedelta):
        raise ValueError(
            f"{name} is a date or a duration, and no unit of time is known for it here. Give a "
            "plain number in the data's own unit, such as duration / np.timedelta64(1, 'm')."
        )
