from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from facetflow.stages.core.formats.regions import inside_shapes, parse_regions, read_regions
from facetflow.stages.core.runtime.errors import InputError


def inside(text, *degrees):
    return inside_shapes(parse_regions(text, Path("a.reg")), np.radians(degrees), "J2000").tolist()


def offset(ra, dec, bearing, arcsec):
    moved = SkyCoord(ra, dec, unit="deg").directional_offset_by(bearing * units.deg, arcsec * units.arcsec)
    return moved.ra.deg, moved.dec.deg


@pytest.mark.parametrize(
    "text",
    [
        'fk5\ncircle(15,-0.5,36")',
        "FK5;CIRCLE(1:00:00,-0:30:00,0.6') # color=red",
        'global font="a; b"\nicrs\n# text(1,2) text={a}\n+circle 15d -0.5d 0.01',
        'j2000; text(1,2) # text={a;b}; circle( 15.0 , -0.5 , 36.0" )  # a remark; with a semicolon',
    ],
)
def test_ways_to_write_a_circle(text):
    assert inside(text, (15, -0.4901), (15, -0.4899), (195, 0.5)) == [True, False, False]


@pytest.mark.parametrize("shape", ['box(0,70,200",20",30)', 'ellipse(0,70,100",10",30)'])
def test_the_angle_runs_from_west_through_north(shape):
    points = [offset(0, 70, *at) for at in [(300, 99), (120, 99), (300, 101), (60, 50), (30, 9), (30, 11)]]
    assert inside(f"fk5\n{shape}", *points) == [True, True, False, False, True, False]


def test_polygons_across_ra_zero_and_round_the_pole():
    assert inside("fk5;polygon(359,-1,1,-1,1,1,359,1)", (0, 0), (359.5, 0.5), (180, 0), (2, 0)) == [1, 1, 0, 0]
    assert inside("fk5;polygon(0,88,90,88,180,88,270,88)", (33, 90), (45, 88.7), (45, 88.3), (0, -90)) == [1, 1, 0, 0]


def test_exclusions():
    points = (10, 10), (10, 11.5), (10, 13)
    assert inside("fk5;-circle(10,10,1);circle(10,10,2)", *points) == [False, True, False]
    assert inside("fk5;-circle(10,10,1)", *points) == [False, True, True]


def test_b1950():
    assert inside('fk4;circle(12:26:33.246,+02:19:43.29,2")', (187.27792, 2.05239)) == [True]  # 3C 273


def test_a_real_box(shared):
    centre = 205.5003504, 26.3910458
    points = np.radians([offset(*centre, *at) for at in [(90, 629), (90, 631), (45, 889), (45, 893)]])
    assert inside_shapes(read_regions(shared / "data/regions/a1775_box.reg"), points, "J2000").tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("image", "fk5 or icrs"),
        ("polygon(1,2,3,4,5)", "5 numbers"),
        ("polygon(1,2,3,4,5,6", "brackets"),
        ("point(1,5,2,5)", "4 numbers"),
        ("circle(1,200,1)", "beyond a pole"),
        ("circle(1,2,0)", "above zero"),
        ("circle(1,2,3p)", "expected an angle"),
        ("annulus(1,2,3,4)", "not a shape"),
    ],
)
def test_refusals(line, message):
    with pytest.raises(InputError, match=f"a.reg, line 2: .*{message}"):
        parse_regions(f"fk5\n{line}", Path("a.reg"))
