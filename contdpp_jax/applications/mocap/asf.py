"""Reading Acclaim skeleton files.

An ``.asf`` file is a list of sections, each under a heading such as ``:root``. In ``:bonedata``
each bone is a block from ``begin`` to ``end``, whose lines are *fields*: a keyword and its values.
``:hierarchy`` has a line for each parent, which goes on to name its children.
"""

import math
import warnings

import numpy as np

from contdpp_jax.applications.mocap.skeleton import Skeleton, rotation
from contdpp_jax.applications.mocap.text import FilePath, Line, in_order, read_lines

# The keywords that may start a line in a bone's block.
_BONE_FIELDS = ("id", "name", "direction", "length", "axis", "dof", "limits", "bodymass", "cofmass")

Fields = dict[str, Line]


def read_asf(path: FilePath) -> Skeleton:
    r"""Read a skeleton from an Acclaim ``.asf`` file.

    Limits, masses and the unit of length are ignored. A vendor's own keyword in a bone is skipped,
    with a warning.

    Args:
        path: The path of the file.

    Returns:
        A ``Skeleton``, with names in lower case. Whatever the file's order, the bones come in the
        order of CMU's files, and then by name.

    Raises:
        ValueError: If the file is damaged. The message has the line's number.

    Examples:
        >>> text = ":root\norder TX TY TZ\n:bonedata\nbegin\nname arm\ndirection 1 0 0\n"
        >>> text += "length 2\naxis 0 0 0 XYZ\ndof rz\nend\n:hierarchy\nbegin\nroot arm\nend\n"
        >>> _ = (folder / "arm.asf").write_text(text)
        >>> cd.mocap.read_asf(folder / "arm.asf").names
        ('root', 'arm')
    """
    sections = _sections(read_lines(path, blanks=",()"))
    units = _fields(sections.get(":units", [])[1:], ("mass", "length", "angle"))
    angle = units["angle"].words[1:] if "angle" in units else ["deg"]
    if not angle or angle[0] not in ("deg", "degree", "degrees", "rad", "radian", "radians"):
        raise units["angle"].error("the angle unit must be deg or rad.")
    unit = math.pi / 180 if angle[0].startswith("deg") else 1.0

    root = _fields(sections[":root"][1:], ("order", "axis", "position", "orientation"))
    if "order" not in root:
        raise sections[":root"][0].error("the root has no order line.")
    angles = root["orientation"].numbers(3) if "orientation" in root else [0.0] * 3
    position = np.array(root["position"].numbers(3) if "position" in root else [0.0] * 3)
    axes = _axes(root["axis"], angles, unit, 1) if "axis" in root else _euler(angles, unit, "xyz")
    bones = {"root": (position, axes, _dofs(root["order"]))}
    for begin, *lines in _blocks(sections[":bonedata"]):
        fields = _fields(_known(lines), _BONE_FIELDS)
        for needed in ("name", "direction", "length", "axis"):
            if needed not in fields:
                raise begin.error(f"the bone that begins here has no {needed}.")
        name = fields["name"].words[-1]
        if len(fields["name"].words) != 2 or name in bones:
            raise fields["name"].error("a bone needs a name of one word, used once.")
        offset = [x * fields["length"].numbers(1)[0] for x in fields["direction"].numbers(3)]
        axes = _axes(fields["axis"], fields["axis"].numbers(3), unit, 4)
        bones[name] = np.array(offset), axes, _dofs(fields["dof"]) if "dof" in fields else ()

    names = in_order(bones)
    parents = _parents(sections[":hierarchy"], names)
    offsets, frames, dofs = zip(*(bones[name] for name in names), strict=True)
    return Skeleton(np.stack(offsets), np.stack(frames), tuple(names), parents, dofs, angle[0][:3])


def _sections(lines: list[Line]) -> dict[str, list[Line]]:
    """Group the lines by the heading of their section. Each list starts with the heading."""
    sections: dict[str, list[Line]] = {}
    current: list[Line] | None = None
    for line in lines:
        if line.words[0].startswith(":"):
            if line.words[0] in sections:
                raise line.error(f"a second {line.words[0][:30]} section begins.")
            current = sections[line.words[0]] = []
        if current is None:
            raise line.error("expected a section such as :root. Is this an .asf file?")
        current.append(line)
    for needed in (":root", ":bonedata", ":hierarchy"):
        if needed not in sections:
            raise lines[-1].error(f"the file ends with no {needed} section. It may be cut short.")
    return sections


def _blocks(section: list[Line]) -> list[list[Line]]:
    """The lines of each block, from its ``begin`` up to but not including its ``end``."""
    blocks: list[list[Line]] = []
    inside = False
    for line in section[1:]:
        if inside == (line.words == ["begin"]):
            raise line.error("expected end before this begin." if inside else "expected begin.")
        blocks += [] if inside else [[]]
        inside = line.words != ["end"]
        blocks[-1] += [line] if inside else []
    if inside:
        raise section[-1].error("this block has no end. The file may be cut short.")
    return blocks


def _known(lines: list[Line]) -> list[Line]:
    """A bone's lines, without vendors' keywords and the lines that continue limits or masses."""
    known: list[Line] = []
    for line in lines:
        word = line.words[0]
        if word in _BONE_FIELDS:
            known.append(line)
        elif word[0].isalpha() and word != "inf":
            warnings.warn(str(line.error(f"skipped the unknown {word[:30]!r}.")), stacklevel=3)
        elif not known or known[-1].words[0] not in ("limits", "bodymass", "cofmass"):
            raise line.error(f"expected a keyword, got {word[:30]!r}.")
    return known


def _fields(lines: list[Line], allowed: tuple[str, ...]) -> Fields:
    """Index the lines by their first word, which must be ``allowed`` and must not repeat."""
    fields: Fields = {}
    for line in lines:
        if line.words[0] not in allowed or line.words[0] in fields:
            raise line.error(f"unexpected {line.words[0][:30]!r}; expected one each of {allowed}.")
        if line.words[0] in ("direction", "position", "orientation", "length"):
            count = 1 if line.words[0] == "length" else 3
            if len(line.words) > count + 1:
                raise line.error(f"{line.words[0]} has more than {count} numbers.")
        fields[line.words[0]] = line
    return fields


def _dofs(line: Line) -> tuple[str, ...]:
    """The degrees of freedom on a line: translations and rotations, each with its axis."""
    allowed = ("tx", "ty", "tz", "rx", "ry", "rz")
    dofs = tuple(line.words[1:])
    if not set(dofs) <= set(allowed) or len(set(dofs)) < len(dofs):
        raise line.error(f"channels must be distinct and among {allowed}.")
    return dofs


def _axes(line: Line, angles: list[float], unit: float, at: int) -> np.ndarray:
    """The rotation matrix of an ``axis`` line, whose order of rotation starts at word ``at``."""
    order = "".join(line.words[at:])
    if sorted(order) != ["x", "y", "z"]:
        raise line.error("axis must end with an order of rotation such as XYZ.")
    return _euler(angles, unit, order)


def _euler(angles: list[float], unit: float, order: str) -> np.ndarray:
    """The matrix that rotates about fixed axes in ``order``, by ``unit`` · ``angles`` radians.

    The angles are those about x, y and z, whatever the order.
    """
    first, second, third = (rotation(a, unit * angles["xyz".index(a)], np) for a in order)
    return third @ second @ first


def _parents(section: list[Line], names: list[str]) -> tuple[int, ...]:
    """The index in ``names`` of each bone's parent, from the hierarchy. The root's is -1."""
    index_of = {name: i for i, name in enumerate(names)}
    parents = {0: -1}
    for line in (line for block in _blocks(section) for line in block[1:]):
        for name in line.words:
            if name not in index_of:
                raise line.error(f"{name[:30]!r} is not a bone.")
        for child in line.words[1:]:
            if index_of[child] in parents:
                raise line.error(f"{child!r} is given a second parent.")
            parents[index_of[child]] = index_of[line.words[0]]
    for name, bone in index_of.items():
        for _ in names:
            bone = parents.get(bone, bone)
        if bone != -1:
            raise section[-1].error(f"the hierarchy does not join {name!r} to the root.")
    return tuple(parents[i] for i in range(len(names)))
