"""Choosing a table's columns by their names.

A name can stand for an axis, as ``x``, ``"X [µm]"``, ``easting`` and ``lon`` all stand for axis 0.
The functions here take the columns' names, and those that choose columns return their indices.
"""

import re
from collections.abc import Sequence

AXES = ("x", "y", "z")

# The axis of each word for a longitude or a latitude.
_IN_DEGREES = {"lon": 0, "long": 0, "lng": 0, "longitude": 0, "lat": 1, "latitude": 1}


def _words(column: str) -> list[str]:
    """The words in a name such as ``centroid_x``, ``"X [µm]"`` or ``posX``, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)]


# Every word that marks a column as a coordinate, with its axis.
_AXIS_OF_WORD = {
    **{axis + end: i for i, axis in enumerate(AXES) for end in ("", "coord", "pos", "min", "max")},
    **{end + axis: i for i, axis in enumerate(AXES) for end in ("min", "max")},
    **{"east": 0, "easting": 0, "north": 1, "northing": 1},
    **_IN_DEGREES,
}


def axis_of(column: str) -> int | None:
    """Return the axis that a name stands for, or None if it stands for none or for several."""
    axes = {_AXIS_OF_WORD[word] for word in _words(column) if word in _AXIS_OF_WORD}
    return axes.pop() if len(axes) == 1 else None


def are_degrees(columns: Sequence[str]) -> bool:
    """Whether the first two names are those of a longitude and a latitude."""
    return len(columns) > 1 and all(_IN_DEGREES.keys() & _words(column) for column in columns[:2])


def coordinate_columns(columns: Sequence[str], dim: int, name: str) -> list[int]:
    """Return the indices of the ``dim`` columns that hold coordinates, with x first.

    If the names do not identify the axes, the table must have exactly ``dim`` columns.
    """
    found = named_axes(columns, dim)
    if found is not None:
        return found
    if len(columns) != dim:
        named = f", or name them {', '.join(AXES[:dim])}" if dim <= len(AXES) else ""
        raise ValueError(
            f"{name} has columns {list(columns)}. Select the {dim} that hold the "
            f"coordinates{named}."
        )
    return in_axis_order(columns)


def named_axes(columns: Sequence[str], dim: int) -> list[int] | None:
    """Return the index of the column for each of ``dim`` axes, or None if the names do not tell.

    A plain ``x`` is preferred to an ``X``, and either of those to a name such as ``centroid_x``.
    """
    if dim > len(AXES):
        return None
    plain = {axis: i for i, axis in enumerate(AXES)}
    for axis_named in (plain.get, lambda column: plain.get(column.lower()), axis_of):
        axes = [axis_named(column) for column in columns]
        if all(axes.count(axis) == 1 for axis in range(dim)):
            return [axes.index(axis) for axis in range(dim)]
    return None


def in_axis_order(columns: Sequence[str]) -> list[int]:
    """Return the indices of all columns, with those that name an axis sorted by that axis.

    The other columns keep their positions. If two columns name the same axis, none is moved.
    """
    axes = {i: axis for i, column in enumerate(columns) if (axis := axis_of(column)) is not None}
    if len(set(axes.values())) < len(axes):  # Such as x1 and x2, which are no map's axes.
        return list(range(len(columns)))
    moved = dict(zip(axes, sorted(axes, key=axes.__getitem__), strict=True))
    return [moved.get(i, i) for i in range(len(columns))]


def are_related(columns: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether two lists of names share a name, or both name all the axes."""
    are_axes = all(named_axes(names, len(wanted)) for names in (wanted, columns))
    return are_axes or bool(set(columns) & set(wanted))


def matching_columns(columns: Sequence[str], wanted: Sequence[str], name: str) -> list[int]:
    """Return the index in ``columns`` of each ``wanted`` name, or raise ``ValueError``.

    Coordinates also match under another spelling, as ``easting`` matches ``x``.
    """
    if list(columns) == list(wanted):
        return list(range(len(columns)))
    if all(columns.count(column) == 1 == wanted.count(column) for column in wanted):
        return [columns.index(column) for column in wanted]
    ours, theirs = (named_axes(names, len(wanted)) for names in (wanted, columns))
    if ours is None or theirs is None:
        raise ValueError(
            f"{name} has the names {list(columns)}, but must have {list(wanted)}, each once. "
            "Rename them, or pass a plain array in that order."
        )
    return [theirs[ours.index(i)] for i in range(len(wanted))]
