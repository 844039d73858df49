"""Dates and durations as counts of one unit, such as seconds."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np


def as_times(value: Any) -> np.ndarray | None:
    """Return a ``datetime64`` array in UTC or a ``timedelta64`` one, or None for other values."""
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return value.to_numpy(dtype=f"datetime64[{dtype.unit}]")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # The caller names the fault, such as rows of unlike lengths.
        return None
    time_types = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    if array.dtype == object and array.size and all(isinstance(e, time_types) for e in array.flat):
        array = np.array([_as_time(entry) for entry in array.flat]).reshape(array.shape)
    is_timed = array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] != "generic"
    return array if is_timed else None


def _as_time(entry: Any) -> Any:
    """Convert one date or duration to a NumPy scalar, in UTC if it has a time zone."""
    if hasattr(entry, "to_numpy"):  # A pandas value may be finer than Python's microseconds.
        return entry.to_numpy()
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return np.timedelta64(entry)
    if getattr(entry, "tzinfo", None) is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(entry)


def unit_of(times: np.ndarray) -> str:
    """NumPy's name for the unit of ``times``, such as ``"s"``."""
    return np.datetime_data(times.dtype)[0]


def finest(units: Iterable[str | None]) -> str | None:
    """Return the shortest of ``units``, ignoring None. If no unit is left, return None."""
    coarse_to_fine = ("Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as")
    return max(filter(None, units), key=coarse_to_fine.index, default=None)


def counted(times: np.ndarray, unit: str, name: str) -> np.ndarray:
    """Return ``times`` as float64 counts of ``unit``, since 1970 for dates. NaT becomes NaN."""
    if times.dtype.kind == "m" and (unit in "YM") != (unit_of(times) in "YM"):
        raise ValueError(
            f"{name} is a duration in {unit_of(times)!r}, which is no fixed number of {unit!r}. "
            "Give both the data and the durations in days, or in a finer unit."
        )
    if times.dtype.kind == "M" and unit_of(times) in "YM" and unit not in "YM":
        times = times.astype("datetime64[D]")
    own, multiple = np.datetime_data(times.dtype)
    step = np.timedelta64(1, unit)  # type: ignore[call-overload]
    if finest([own, unit]) == unit:  # Multiplying floats cannot overflow, as a cast could.
        counts = times.astype(float) * (np.timedelta64(multiple, own) / step)  # type: ignore[call-overload]
    else:
        whole = times.astype(f"{times.dtype.kind}8[{unit}]")
        # The length of the unit in which each time falls, since months and years vary.
        length = (whole + step).astype(times.dtype) - whole
        counts = whole.astype(float) + (times - whole) / length
    return np.where(np.isnat(times), np.nan, counts)


def recounted(counts: np.ndarray, own: str, unit: str) -> np.ndarray:
    """Convert dates that were ``counted`` in whole numbers of their ``own`` unit to ``unit``."""
    return counted(counts.astype(np.int64).astype(f"datetime64[{own}]"), unit, "dates")
