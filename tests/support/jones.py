"""Solution and beam files, and the Jones matrices that a product stands for."""

import h5py
import numpy as np
from astropy.io import fits

from facetflow.stages.compute_jones.cli import main as compute_jones
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.visibilities import Observation, Visibilities, Window

C = 299792458.0
CENTRE = Direction(np.radians(168.0), np.radians(52.0))
VLA = np.array([-1601185.4, -5041977.5, 3554875.9])
START = 58000 * 86400.0 + 16 * 3600  # the centre is then three and a half hours east of the VLA's meridian
LABELS = {"linear": ["XX", "XY", "YX", "YY"], "circular": ["RR", "RL", "LR", "LL"]}


def observation(times=None, frequencies=None, antennas=5, feeds="linear", hands=(0, 1, 2, 3), **changes):
    """An observation with no Measurement Set behind it."""
    frequencies = np.linspace(140e6, 160e6, 8) if frequencies is None else np.asarray(frequencies, float)
    fields = {
        "path": "nowhere/obs.ms",
        "column": "DATA",
        "field": 0,
        "field_name": "",
        "telescope": "",
        "centre": CENTRE,
        "phase_centre": np.array([CENTRE.ra, CENTRE.dec]),
        "feeds": feeds,
        "stokes": {4: "IQUV", 2: "IQ" if feeds == "linear" else "IV", 1: "I"}[len(hands)],
        "correlations": tuple(LABELS[feeds][hand] for hand in hands),
        "spectral_frame": "TOPOCENT",
        "antenna_names": tuple(f"ST{number:03d}" for number in range(antennas)),
        "antenna_positions": VLA + 100.0 * np.arange(antennas)[:, None],
        "antennas_used": np.arange(antennas),
        "times": START + 10.0 * np.arange(12) if times is None else np.asarray(times, float),
        "windows": [Window(0, frequencies, np.full(len(frequencies), 1e5), np.arange(len(frequencies)))],
    }
    return Observation(**fields | changes)


def square_facets(side=2, size=64, cell=1e-3, centre=CENTRE, blend=0.0):
    grid, step = ImageGrid(size, size, cell, centre), size // side
    middles = np.arange(side) * step + step // 2
    radec = centre.radec(np.stack(grid.lm(*np.meshgrid(middles, middles)), -1)).reshape(-1, 2)
    runs = [(y, k * step, (k + 1) * step, y // step * side + k) for y in range(size) for k in range(side)]
    names = tuple(f"f{number}" for number in range(side * side))
    return Facets(grid, radec, radec, names, [np.zeros((0, 2))] * len(names), np.array(runs, np.int32), blend)


def run_stage(folder, observed, facets, *flags):
    """The exit status of compute-jones, and its product if it made one."""
    Visibilities([], observed).write(folder / "vis.h5")
    facets.write(folder / "facets.h5")
    output = folder / "jones.h5"
    output.unlink(missing_ok=True)
    status = compute_jones(
        ["--visibilities", folder / "vis.h5", "--facets", folder / "facets.h5", "--output", output, *flags]
    )
    return status, Jones.read(output) if output.exists() else None


def as_matrices(values):
    """(..., 1, 2 or 4) -> (..., 2, 2)."""
    if values.shape[-1] == 4:
        return values.reshape(*values.shape[:-1], 2, 2)
    return values[..., None] * np.eye(2)


def turned(angle):
    return np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1).reshape(*angle.shape, 2, 2)


def expand(jones, observed):
    """(facet, time, chan, antenna used, 2, 2) from a product whose factors are all matrices."""
    total = np.eye(2)
    for factor in jones.factors:
        assert factor.law == "matrix"
        index = np.ix_(
            factor.direction_index,
            np.searchsorted(factor.time_edges, observed.times, "right"),
            np.searchsorted(factor.frequency_edges, observed.windows[0].frequencies, "right"),
            factor.antenna_index[observed.antennas_used],
        )
        total = total @ as_matrices(factor.values[...][index])
    return total


def write_h5parm(path, tables, sources=None, solset="sol000"):
    """`tables` maps a name to (TITLE, {axis: labels}, values[, weights]); `sources` maps a name to RA and Dec."""
    with h5py.File(path, "a") as file:
        group = file.create_group(solset)
        group.attrs["h5parm_version"] = np.bytes_("1.0")
        rows = list((sources or {}).items())
        group["source"] = np.array(rows, [("name", "S128"), ("dir", "f8", 2)])
        for name, (title, axes, values, *weights) in tables.items():
            table = group.create_group(name)
            table.attrs["TITLE"] = np.bytes_(title)
            for axis, labels in axes.items():
                table[axis] = np.array(labels, float if axis in ("time", "freq") else "S32")
            table["val"] = np.asarray(values, float)
            table["weight"] = np.asarray(weights[0] if weights else np.ones(np.shape(values)), "f4")
            for part in ("val", "weight"):
                table[part].attrs["AXES"] = np.bytes_(",".join(axes))
    return path


def write_killms(path, gains, slots, domains, antennas, radec, save=np.savez, **extra):
    """`gains` are (time, freq, antenna, direction, 2, 2). Like killMS's own files, this one holds a pickle."""
    solutions = np.zeros(len(slots), [("t0", "f8"), ("t1", "f8"), ("G", "c8", gains.shape[1:]), ("Stats", "f4", 3)])
    (solutions["t0"], solutions["t1"]), solutions["G"] = np.transpose(slots), gains
    nodes = np.zeros(len(radec), [("Name", "S200"), ("ra", "f8"), ("dec", "f8")])
    nodes["ra"], nodes["dec"] = np.transpose(radec)
    arrays = {"Sols": solutions, "FreqDomains": domains, "StationNames": list(antennas), "SourceCatSub": None}
    path.parent.mkdir(parents=True, exist_ok=True)
    save(path, **arrays | {"ClusterCat": nodes, "SkyModel": nodes, "BeamTimes": np.zeros(0)} | extra)
    return path


def squinted(l, m, frequency, width=0.05, squint=0.008, leakage=0.05):
    """(..., 2, 2): Gaussian hands that point off the axis, with a phase slope and leakage; `width` is at 150 MHz."""
    l, m = np.broadcast_arrays(l * frequency / 150e6, m * frequency / 150e6)

    def lobe(dl, dm):
        return np.exp(-2 * np.log(2) * ((l - dl) ** 2 + (m - dm) ** 2) / width**2)

    cross = leakage * lobe(0, 0) / width
    first = lobe(squint, squint / 2) * np.exp(20j * squint * l / width)
    entries = [first, cross * (l + 1j * m), cross * (2j * l - m), lobe(-squint, squint / 4)]
    return np.stack(entries, -1).reshape(*l.shape, 2, 2)


def write_beam(folder, pattern, frequencies, reach=0.1, side=81, letters="xy", prefix="beam", edit=None):
    """Cubes of `pattern(l, m, frequency)` whose X axis grows westward. Returns the value for beam.files.

    `edit(pixels, header)` may return other pixels for each file, and change its header.
    """
    axis = np.linspace(-reach, reach, side)
    cube = pattern(-axis, axis[:, None], np.reshape(frequencies, (-1, 1, 1)))
    step = np.degrees(axis[1] - axis[0])
    spacing = frequencies[1] - frequencies[0] if len(frequencies) > 1 else 1e6
    axes = [("X", (side + 1) / 2, 0.0, step), ("Y", (side + 1) / 2, 0.0, step), ("FREQ", 1, frequencies[0], spacing)]
    for row, column in np.ndindex(2, 2):
        for part, take in (("re", np.real), ("im", np.imag)):
            header, pixels = fits.Header(), take(cube[..., row, column]).astype("f4")
            for number, values in enumerate(axes, 1):
                header.update({f"{key}{number}": v for key, v in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT"), values)})
            pixels = edit(pixels, header) if edit else pixels
            fits.writeto(folder / f"{prefix}_{letters[row]}{letters[column]}_{part}.fits", pixels, header)
    return str(folder / f"{prefix}_$(corr)_$(reim).fits")


def parallactic_angle(times, position, centre=CENTRE):
    """The textbook formula, which leaves out precession and the Earth's flattening (up to a degree near transit)."""
    sidereal = np.radians(280.46061837 + 360.98564736629 * (times / 86400 - 51544.5))
    hour_angle = sidereal + np.arctan2(position[1], position[0]) - centre.ra
    latitude = np.arctan2(position[2], np.hypot(*position[:2]))
    return np.arctan2(
        np.sin(hour_angle), np.tan(latitude) * np.cos(centre.dec) - np.sin(centre.dec) * np.cos(hour_angle)
    )


def beam_on_sky(pattern, lm, angles, frequencies):
    """(direction, time, freq, 2, 2): a pattern whose m axis is at the position angles `angles`."""
    l, m = np.transpose(lm)[:, :, None, None]
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    return pattern(l * cos - m * sin, l * sin + m * cos, np.asarray(frequencies))
