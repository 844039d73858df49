"""Reading and writing Acclaim motion files.

An ``.amc`` file starts with keyword lines such as ``:DEGREES``. Each frame is then a line with its
number, followed by one line for each bone: the bone's name, and a value for each of its channels.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from contdpp_jax.applications.mocap.skeleton import Skeleton
from contdpp_jax.applications.mocap.text import FilePath, Line, in_order, read_lines
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.reading.tables import as_table, by_names


class Motion(Module):
    """A sequence of poses, with a name for each of a pose's numbers.

    Args:
        frames: ``(n, len(channels))`` values, one row for each frame, with angles in degrees. They
            are kept as float64 NumPy. A table's columns are matched to ``channels`` by name.
        channels: The name of each column. ``"rfemur.2"`` is the third number on the line of the
            bone ``rfemur``. They are static under ``jit``.

    Raises:
        ValueError: If ``frames`` has the wrong number of columns, or a value that is not finite.

    Examples:
        >>> cd.mocap.Motion([[10, 20]], ("head.0", "head.1")).frames
        array([[10., 20.]])
    """

    channels: tuple[str, ...] = static()

    def __init__(self, frames: Any, channels: Sequence[str]) -> None:
        self.channels = tuple(channels)
        frames = by_names(frames, self.channels, "frames")
        self.frames = as_table(frames, "frames", columns=len(self.channels))[0]


# The keywords that may come before the first frame.
_KEYWORDS = (
    ":fully-specified",
    ":degrees",
    ":radians",
    ":samples-per-second",
    ":force-all-joints-be-3dof",
)


def read_amc(path: FilePath, *, wrap: bool = False, skeleton: Skeleton | None = None) -> Motion:
    r"""Read a motion from an Acclaim ``.amc`` file.

    Args:
        path: The path of the file.
        wrap: Whether to bring angles into [-180, 180). Captured angles can run on past a full turn,
            so that similar poses have very different numbers.
        skeleton: The motion's skeleton. It checks the bones, says which channels are not angles,
            and gives the unit of angle if the file names none. Without it, that unit is degrees,
            and every channel is an angle but the first three of a root that has six.

    Returns:
        A ``Motion``, with angles in degrees. Whatever the file's order, the bones come in the order
        of CMU's files, and then by name.

    Raises:
        ValueError: If the file is damaged or does not match ``skeleton``. The message has the line.

    Examples:
        >>> _ = (folder / "nod.amc").write_text(":DEGREES\n1\nhead 10 370\n2\nhead 20 380\n")
        >>> cd.mocap.read_amc(folder / "nod.amc", wrap=True).frames
        array([[10., 10.],
               [20., 20.]])
    """
    lines = read_lines(path)
    header = list(itertools.takewhile(lambda line: line.words[0].startswith(":"), lines))
    for line in header:
        if line.words[0] not in _KEYWORDS:
            raise line.error(f"unknown keyword {line.words[0][:30]!r}. Is this an .amc file?")
    if len(header) == len(lines):
        raise lines[-1].error("the file ends before its first frame.")
    widths = None
    if skeleton is not None:
        widths = {name: len(d) for name, d in zip(skeleton.names, skeleton.dofs, strict=True) if d}
    frames, widths = _frames(lines[len(header) :], widths)
    channels = [f"{name}.{i}" for name in in_order(widths) for i in range(widths[name])]

    if skeleton is None:
        linear = ["root.0", "root.1", "root.2"] if widths.get("root") == 6 else []
    else:
        dofs = itertools.chain.from_iterable(skeleton.dofs)
        linear = [c for c, dof in zip(skeleton.channels, dofs, strict=True) if dof[0] == "t"]
    angles = ~np.isin(channels, linear)
    keywords = {line.words[0] for line in header}
    defaults_to_radians = skeleton is not None and skeleton.angle_unit == "rad"
    if (defaults_to_radians and ":degrees" not in keywords) or ":radians" in keywords:
        frames[:, angles] = np.rad2deg(frames[:, angles])
    if wrap:
        frames[:, angles] -= 360 * np.floor(frames[:, angles] / 360 + 0.5)
    return Motion(frames, channels)


def _frames(lines: list[Line], widths: dict[str, int] | None) -> tuple[np.ndarray, dict[str, int]]:
    """Parse the lines that follow the header.

    ``widths`` gives each bone's number of channels. If it is None, the first frame decides them.

    Returns:
        The ``(frames, channels)`` values, and the widths.
    """
    starts = [
        i for i, line in enumerate(lines) if len(line.words) == 1 and _is_integer(line.words[0])
    ]
    if starts[:1] != [0]:
        raise lines[0].error("expected a frame number on a line of its own.")
    numbers = [int(lines[i].words[0]) for i in starts]
    rows = []
    order = in_order(widths or ())
    for n, (start, stop) in enumerate(itertools.pairwise([*starts, len(lines)])):
        if n and not 0 < numbers[n] - numbers[n - 1] == numbers[1] - numbers[0]:
            raise lines[start].error(
                f"frame {numbers[n]} follows frame {numbers[n - 1]}. Frames are missing "
                "or out of order."
            )
        frame: dict[str, list[float]] = {}
        for line in lines[start + 1 : stop]:
            name = line.words[0]
            values = line.numbers()
            if name in frame:
                raise line.error(f"{name!r} comes twice in frame {numbers[n]}.")
            starts_as_name = name[0].isalpha() or name[0] == "_"
            if not starts_as_name or not name.isprintable() or "\ufffd" in name:
                raise line.error(f"{name[:30]!r} is not a bone's name.")
            if widths is not None and widths.get(name) != len(values):
                expected = (
                    f"{widths[name]} are expected"
                    if name in widths
                    else "is not in the first frame or skeleton"
                )
                raise line.error(f"{name[:30]!r} has {len(values)} numbers, and {expected}.")
            frame[name] = values
        if widths is None:
            widths = {name: len(values) for name, values in frame.items()}
            order = in_order(frame)
        if not frame or len(frame) < len(widths):
            lacking = [name for name in order if name not in frame][:4] or "every bone"
            raise lines[stop - 1].error(
                f"frame {numbers[n]} ends without {lacking}. The file may be cut short."
            )
        rows.append([value for name in order for value in frame[name]])
    assert widths is not None
    return np.array(rows), widths


def _is_integer(word: str) -> bool:
    return word.isascii() and word.removeprefix("-").isdigit() and len(word) < 19


def write_amc(path: FilePath, motion: Motion) -> None:
    """Write a motion as an ``.amc`` file, with enough digits for values to read back exactly.

    Args:
        path: The path of the file. An existing file is replaced.
        motion: A ``Motion``. Its angles are written in degrees, and its frames are numbered from 1.

    Raises:
        ValueError: If ``motion`` has no frames, or a bone's channels are not named ``"bone.0"``,
            ``"bone.1"`` and so on, in that order.

    Examples:
        >>> cd.mocap.write_amc(folder / "nod.amc", cd.mocap.Motion([[0.1]], ["head.0"]))
        >>> (folder / "nod.amc").read_text().split()
        [':FULLY-SPECIFIED', ':DEGREES', '1', 'head', '0.1']
    """
    if not isinstance(motion, Motion) or not len(motion.frames):
        raise ValueError(
            "motion must be a cd.mocap.Motion(frames, channels) with at least one frame."
        )
    bones: dict[str, list[int]] = {}
    for column, channel in enumerate(motion.channels):
        name, _, index = channel.rpartition(".")
        columns = bones.setdefault(name, [])
        if name.partition("#")[0].split() != [name] or index != str(len(columns)):
            raise ValueError(
                f"Channel {channel!r} should be named like 'bone.0', 'bone.1', ..., in that order."
            )
        columns.append(column)
    lines = [":FULLY-SPECIFIED", ":DEGREES"]
    for number, frame in enumerate(np.asarray(motion.frames).tolist(), 1):
        lines.append(str(number))
        lines += [
            " ".join([name, *(repr(frame[c]) for c in columns)]) for name, columns in bones.items()
        ]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")
