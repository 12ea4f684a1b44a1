"""Observations of point sources through dish beams, which are written here from their published formulas."""

from dataclasses import replace

import numpy as np
from astropy.io import fits
from katbeam import JimBeam
from scipy.special import j1

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.simulate.arrays import spiral_array, track, transit_time
from facetflow.stages.simulate.writer import Chunk, Setup, write_ms
from support.jones import parallactic_angle
from support.measurement_sets import CENTRE, C, fringe, put_column

ARCMIN = np.radians(1 / 60)


def airy(diameter):
    """Each beam is a function (l, m, frequencies, parallactic angles) -> the power of each hand, (row, chan, 2)."""

    def power(l, m, frequencies, angles):
        x = np.pi * diameter * max(np.hypot(l, m), 1e-12) * frequencies / C
        return ((2 * j1(x) / x) ** 2)[:, None]

    return power


def polynomial(*coefficients, exponent=1):
    def power(l, m, frequencies, angles):
        x = np.arcsin(np.hypot(l, m)) / ARCMIN * frequencies / 1e9
        terms = [one * x ** (2 * k + 2) / 10 ** (3, 7, 10, 13, 16)[k] for k, one in enumerate(coefficients)]
        return ((1 + sum(terms)) ** exponent)[:, None]

    return power


def katbeam(band="L"):
    """x grows with azimuth, and y with elevation."""
    model = JimBeam(f"MKAT-AA-{band}-JIM-2020")

    def power(l, m, frequencies, angles):
        radius, bearing = np.degrees(np.hypot(l, m)), np.arctan2(l, m) - angles
        x, y = -radius * np.sin(bearing), radius * np.cos(bearing)
        return (
            np.transpose([[hand(x, y, one / 1e6) for hand in (model.HH, model.VV)] for one in frequencies], (2, 0, 1))
            ** 2
        )

    return power


def observe(path, beam, sources, frequencies, *, pointings=((0, 0),), radius=500.0, dumps=24, noise=0.0, **array):
    """A set of XX and YY, with a field for each (l, m) of `pointings`, which take turns.

    `sources` are (l, m, flux at the mean frequency, index), about CENTRE. `array` changes the telescope or diameter.
    """
    array = replace(spiral_array(12, radius), **{"mount": "ALT-AZ"} | array)
    times = transit_time(array, CENTRE) + np.linspace(-4, 4, dumps * len(pointings)) * 3600
    fields, rng = [Direction(*CENTRE.radec(lm)) for lm in pointings], np.random.default_rng(3)
    chunks = []
    for number, field in enumerate(fields):
        rows = track(array, field, times[number :: len(fields)], 1.0, False)
        angles = parallactic_angle(rows.time, array.positions[0], field)
        data = noise * (rng.normal(size=(len(rows), len(frequencies), 2, 2)) @ [1, 1j])
        for *lm, flux, index in sources:
            l, m, _ = field.lmn(CENTRE.radec(lm))
            sky = flux * (frequencies / frequencies.mean()) ** index * fringe(rows.uvw, frequencies, l, m)
            data += sky[..., None] * beam(l, m, frequencies, angles)
        chunks.append(Chunk(rows, data, field=number))
    write_ms(path, Setup(array, fields, [frequencies], ("XX", "YY")), chunks)
    put_column(path / "SPECTRAL_WINDOW", "CHAN_WIDTH", np.full((1, len(frequencies)), 1e3))  # nothing is smeared
    return path


def errors_of(output, sources, frequencies):
    """(source, 2): the relative error of the restored flux, and the error of the index. Sources are on pixels."""
    restored, header = fits.getdata(output / "images/restored.int.fits", header=True)
    alpha, cell = fits.getdata(output / "images/alpha.fits").squeeze(), np.radians(header["CDELT2"])
    frequency = next(header[f"CRVAL{axis}"] for axis in (3, 4) if header[f"CTYPE{axis}"] == "FREQ")
    errors = []
    for l, m, flux, index in sources:
        pixel = round(header["CRPIX2"] - 1 + m / cell), round(header["CRPIX1"] - 1 - l / cell)
        errors.append(
            (restored.squeeze()[pixel] / flux / (frequency / frequencies.mean()) ** index - 1, alpha[pixel] - index)
        )
    return np.array(errors)


def write_sky(path, positions):
    """Flat sources of 1 Jy at each (l, m)."""
    lines = [
        f"s{k}, POINT, {ra:.10f}deg, {dec:.10f}deg, 1"
        for k, (ra, dec) in enumerate(np.degrees(CENTRE.radec(positions)))
    ]
    path.write_text("\n".join(["format = Name, Type, Ra, Dec, I", *lines, ""]))
    return path
