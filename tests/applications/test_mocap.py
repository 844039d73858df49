import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import contdpp_jax as cd
from contdpp_jax import mocap
from tests.oracles import DATA, needs_data

AMC = """:FULLY-SPECIFIED
:DEGREES
1
root 1 2 300 10 20 30
thorax 40 370
wing -5.5
2
root 2 3 400 0 0 0
thorax 0 0
wing 1e1
"""
FRAMES = [[1, 2, 300, 10, 20, 30, 40, 370, -5.5], [2, 3, 400, 0, 0, 0, 0, 0, 10]]
ASF = """:version 1.10
:units
  angle deg
:documentation
  Two bones.
:root
  order TX TY TZ RX RY RZ
  axis XYZ
  position 0 0 0
  orientation 0 0 0
:bonedata
  begin
    name wing
    direction 1 0 0
    length 3
    axis 0 0 0 XYZ
    dof rz
  end
  begin
    id 2
    name thorax
    direction 0 1 0
    length 2
    axis 15 25 35 XYZ
    dof rx rz
    limits (-20 45)
           (-inf inf)
  end
:hierarchy
  begin
    root thorax
    thorax wing
  end
"""
SPELLINGS = {
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 with no mark": lambda t: t.encode("utf-16-be"),
    "tabs": lambda t: t.replace(" ", "\t ").encode(),
    "comments": lambda t: ("# Zoë\n" + t.replace("\n", " # note\n\n")).encode("latin-1"),
    "case": lambda t: t.swapcase().encode(),
    "order": lambda t: re.sub(r"(?m)^(thorax .*\n)(wing .*\n)", r"\2\1", t).encode(),
    "numbering": lambda t: t.replace("\n1\n", "\n41\n").replace("\n2\n", "\n42\n").encode(),
    "no last newline": lambda t: t.rstrip().encode(),
}


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("mocap") / "file"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_alike(spelling, save):
    motion = mocap.read_amc(save(SPELLINGS[spelling](AMC)))
    np.testing.assert_array_equal(motion.frames, FRAMES)
    skeleton = mocap.read_asf(save(SPELLINGS[spelling](ASF)))
    assert skeleton.channels == motion.channels and skeleton.parents == (-1, 0, 1)
    np.testing.assert_array_equal(skeleton.offsets, [[0, 0, 0], [0, 2, 0], [3, 0, 0]])


def test_wrapping_and_radians_leave_the_position_alone(save):
    assert mocap.read_amc(save(AMC), wrap=True).frames[0].tolist() == [
        1,
        2,
        300,
        10,
        20,
        30,
        40,
        10,
        -5.5,
    ]
    frames = mocap.read_amc(save(AMC.replace("DEGREES", "RADIANS"))).frames
    np.testing.assert_allclose(frames[1], [2, 3, 400, 0, 0, 0, 0, 0, 572.958], rtol=1e-6)


def test_a_motion_with_no_unit_takes_its_skeletons(save):
    skeleton = mocap.read_asf(save(ASF.replace("angle deg", "angle rad")))
    bare = mocap.read_amc(save(AMC.replace(":DEGREES\n", "")), skeleton=skeleton)
    assert bare.frames[1, -1] == pytest.approx(np.rad2deg(10))
    assert mocap.read_amc(save(AMC), skeleton=skeleton).frames[1, -1] == 10


def test_what_the_format_allows_but_few_files_use(save):
    plain = mocap.read_asf(save(ASF))
    text = ASF.replace("1 0 0", "(1, 0, 0)").replace("limits (", "limits(")
    with pytest.warns(UserWarning, match="line 18: skipped the unknown 'acme_colour'"):
        skeleton = mocap.read_asf(save(text.replace("dof rz\n", "dof rz\nacme_colour 1 0 0\n")))
    assert skeleton.dofs == plain.dofs
    np.testing.assert_array_equal(skeleton.offsets, plain.offsets)
    motion = mocap.read_amc(save(":FORCE-ALL-JOINTS-BE-3DOF\n" + AMC))
    np.testing.assert_array_equal(motion.frames, FRAMES)


def test_the_root_places_the_whole_motion(save):
    text = ASF.replace("position 0 0 0", "position 5 6 7")
    text = text.replace("orientation 0 0 0", "orientation 10 20 90")
    plain, placed = (mocap.forward_kinematics(mocap.read_asf(save(t)), FRAMES) for t in (ASF, text))
    turn = Rotation.from_euler("xyz", [10, 20, 90], degrees=True).as_matrix()
    np.testing.assert_allclose(placed, np.asarray(plain) @ turn.T + np.array([5, 6, 7]), atol=1e-3)


def test_forward_kinematics_against_scipy(save):
    joints = mocap.forward_kinematics(mocap.read_asf(save(ASF)), mocap.read_amc(save(AMC)))
    root, axes, turn, flap = (
        Rotation.from_euler("xyz", a, degrees=True)
        for a in ([10, 20, 30], [15, 25, 35], [40, 0, 370], [0, 0, -5.5])
    )
    thorax = root * axes * turn * axes.inv()
    expected = np.cumsum(
        [[1, 2, 300], thorax.apply([0, 2, 0]), (thorax * flap).apply([3, 0, 0])], axis=0
    )
    np.testing.assert_allclose(
        joints, [expected, [[2, 3, 400], [2, 5, 400], [4.954423, 5.520945, 400]]], atol=1e-3
    )


@pytest.mark.parametrize(
    "read, text, line",
    [
        (mocap.read_amc, AMC[: AMC.index("wing 1e1")], 9),
        (mocap.read_amc, AMC[: AMC.index(" 0\nwing")], 9),
        (mocap.read_amc, AMC.replace("370", "3,70"), 5),
        (mocap.read_amc, AMC.replace("370", "nan"), 5),
        (mocap.read_amc, AMC.replace("\n2\n", "\n"), 7),
        (mocap.read_amc, AMC.replace("\n2\n", "\n1\n"), 7),
        (mocap.read_amc, ASF, 1),
        (mocap.read_amc, "", 1),
        (mocap.read_asf, ASF[: ASF.index("    thorax wing")], 31),
        (mocap.read_asf, ASF.replace("length 3", "length x"), 15),
        (mocap.read_asf, ASF.replace("length 3", "length 3,5"), 15),
        (mocap.read_asf, ASF.replace("root thorax", "wing thorax"), 33),
        (mocap.read_asf, AMC, 10),
    ],
)
def test_damage_is_reported_with_its_line(read, text, line, save):
    with pytest.raises(ValueError, match=f"line {line}: "):
        read(save(text))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*skipped the unknown")
@settings(max_examples=400)
@given(
    st.booleans(),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 30),
            st.binary(max_size=3) | st.sampled_from([b"\n", b" ", b"end\n", b"1e999", b":"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_mutated_files_give_a_result_or_a_value_error(save, is_motion, edits):
    content = (AMC if is_motion else ASF).encode()
    for where, length, new in edits:
        at = int(where * len(content))
        content = content[:at] + new + content[at + length :]
    with contextlib.suppress(ValueError):
        values = (
            mocap.read_amc(save(content)).frames
            if is_motion
            else mocap.read_asf(save(content)).axes
        )
        assert np.isfinite(values).all()


@needs_data
@pytest.mark.exhaustive
def test_cmu_trials_round_trip_and_stand_like_a_person(tmp_path):
    skeleton = mocap.read_asf(DATA / "mocap" / "05.asf")
    for path in sorted(DATA.glob("mocap/*.amc")):
        motion = mocap.read_amc(path, skeleton=skeleton)
        mocap.write_amc(tmp_path / "copy.amc", motion)
        again = mocap.read_amc(tmp_path / "copy.amc")
        assert again.channels == motion.channels
        np.testing.assert_array_equal(again.frames, motion.frames)
    height = dict(
        zip(skeleton.names, mocap.forward_kinematics(skeleton, motion.frames[0])[:, 1], strict=True)
    )
    assert height["head"] > height["thorax"] > height["root"] > height["lfemur"] > height["ltibia"]
    assert abs(min(height["ltoes"], height["rtoes"])) < 0.1 * height["head"]


def test_a_bone_slides_along_its_own_axes(save, dtype):
    text = """:units
  angle deg
:root
  order TX TY TZ RX RY RZ
  axis XYZ
  position 0 0 0
  orientation 0 0 0
:bonedata
  begin
    id 1
    name slider
    direction 0 0 1
    length 1
    axis 0 0 90 XYZ
    dof tx
  end
:hierarchy
  begin
    root slider
  end
"""
    ends = cd.mocap.forward_kinematics(cd.mocap.read_asf(save(text)), [0, 0, 0, 0, 0, 0, 5])
    np.testing.assert_allclose(ends[1], [0, 5, 1], atol=1e-6)
