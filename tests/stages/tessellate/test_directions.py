from pathlib import Path

import numpy as np
import pytest

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.tessellate.directions import read_directions

DEGREES = [[187.5, -0.5], [15.25, 45.75]]


def read(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, encoding="utf-8")
    return read_directions(tmp_path / "list.txt", "J2000")


@pytest.mark.parametrize(
    "text",
    [
        "187.5 -0.5\n15.25 45.75",
        "# ra and dec of two\n\n187.5,-0.5,  # first\n,,\n15.25;45.75",
        "a\t12:30:00\t-00:30:00\nb c\t01:01:00.0\t+45.45.00",
        '"a, b" 12h30m00s \u22120d30m00s\n15.25 deg 45.75 deg 3C48',
        "Flux;Name;RA (deg);DEC (deg)\n1;7;187.5;-0.5\n2;8;15.25;45.75",
        "# name ra dec flux\n1 187.5 -0.5 3.0\n2 15.25 45.75 1.0",
        "dec_rad,ra_rad\n" + "\n".join(f"{dec},{ra}" for ra, dec in np.radians(DEGREES)),
        "fk5\npoint(187.5,-0.5) # text={a}\ncircle(15.25d,45.75d,3')",
        "Format = Name, Type, Patch, Ra, Dec, I\n,,a,12:30:00,-0.30.00\ns,POINT,a,1:0:0,1.0.0,1\n,,b,1:01:00,45.75deg",
    ],
)
def test_ways_to_write_a_list(tmp_path, text):
    np.testing.assert_allclose(np.degrees(read(tmp_path, text).radec), DEGREES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "lists no direction"),
        ("1 2\n187,5 -0,5", "line 2"),
        ("187,5;-0,5", "line 1"),
        ("ra,dec\n187,5,-0,5", "decimal comma"),
        ("1 15.25 45.75", "ambiguous"),
        ("45.75 187.5", "beyond a pole"),
        ("a 187:30:00 1:00:00", "full turn"),
        ("1 1\n" * 10_001, "over 10000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=f"list.txt.*{message}"):
        read(tmp_path, text)


def test_a_killms_table(tmp_path):
    table = np.zeros(2, [("Name", "S200"), ("dec", float), ("ra", float)])
    table["ra"], table["dec"] = np.radians(DEGREES).T
    np.save(path := Path(tmp_path / "a.ClusterCat.npy"), table)
    np.testing.assert_allclose(np.degrees(read_directions(path, "J2000").radec), DEGREES)
    np.save(path, np.array([{}]))
    with pytest.raises(InputError, match="fields ra and dec"):
        read_directions(path, "J2000")


@pytest.mark.parametrize("patch_line", ["", ", , b, 00:00:00, +00.00.00\n", ", , b\n"])
def test_a_patch_with_no_position_lies_amid_its_sources(tmp_path, patch_line):
    text = f"Format = Name, Type, Patch, Ra, Dec, I\n, , a, 187.5deg, -0.5deg\n{patch_line}"
    text += "s, POINT, a, 187deg, 0deg, 1\nt, POINT, b, 15.25deg, 45.5deg, 1\nu, POINT, b, 15.25deg, 46deg, 1\n"
    found = read(tmp_path, text)
    assert found.names == ("a", "b")
    np.testing.assert_allclose(np.degrees(found.radec), DEGREES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fk5\npolygon(1,1,2,1,2,2)\npolygon(3,1,4,1,4,2)\npoint(3.7,1.2)", "1 polygons, from line 2"),
        ("name, ra, dec, equinox\na, 187.5, -0.5, B1950", "equinox is ignored"),
    ],
)
def test_what_gives_no_direction_is_named(tmp_path, text, words):
    log.record.warnings.clear()
    read(tmp_path, text)
    assert [words in warning for warning in log.record.warnings] == [True]
