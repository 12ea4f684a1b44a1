"""Small UVFITS files of point sources, written with astropy as AIPS Memo 117 describes them."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from support.measurement_sets import C

REFERENCE_HZ, STEP_HZ = 1.4e9, 2e6
MIDNIGHT = 2458000.5
STOKES = np.array([2.0, 0.3, -0.2, 0.1])  # I, Q, U and V of the point in each field
OFFSET = 4e-4, -7e-4  # its l and m; twice that in the second field
SOURCES = {7: ("TARGET", 150.0, 50.0), 3: ("CAL", 20.0, -10.0)}  # by number: name, RA and Dec in degrees
VLA = np.array([-1601185.4, -5041977.5, 3554875.9])


@dataclass(frozen=True)
class Uvfits:
    """With `sources`, the first 4 of the 8 times are of TARGET and the others of CAL."""

    axes: tuple[str, ...] = ("COMPLEX", "STOKES", "FREQ", "IF", "RA", "DEC")
    offsets: tuple[tuple[float, ...], ...] = ((0.0, 1e8, -5e7),)  # (setup, IF); setups alternate in time
    signs: tuple[int, ...] = (1, 1, -1)  # of each IF's step
    linear: bool = False
    sources: bool = False
    source_offset: float = 0.0  # Hz, of TARGET
    numbers: tuple[int, ...] = (1, 2, 5, 9)  # of the antennas
    baselines: str = "256"  # or 2048, or separate
    subarrays: int = 1  # they alternate in time
    bitpix: int = -32
    weights: bool = True

    def frequencies(self, setup, band, source=7):
        start = REFERENCE_HZ + self.offsets[setup][band] + self.source_offset * (source == 7)
        return start + self.signs[band] * STEP_HZ * (np.arange(1, 6) - 2)

    def write(self, path, header=None, extra=()):
        rng = np.random.default_rng(0)
        pairs = np.array([(a, b) for a in self.numbers for b in self.numbers if a < b])
        step, (first, second) = np.repeat(np.arange(8), len(pairs)), np.tile(pairs, (8, 1)).T
        uvw = (rng.normal(size=(len(step), 3)) * 300 / C).astype("f4").astype(float)  # seconds
        source, setup = np.where(self.sources & (step >= 4), 3, 7), step % len(self.offsets)
        parameters = {"UU---SIN": uvw[:, 0], "VV---SIN": uvw[:, 1], "WW---SIN": uvw[:, 2]}
        subarray = step % self.subarrays
        if self.baselines == "separate":
            parameters |= {"ANTENNA1": first, "ANTENNA2": second, "SUBARRAY": subarray + 1}
        else:
            wide = self.baselines == "2048"
            parameters["BASELINE"] = int(self.baselines) * first + second + 65536 * wide + subarray / 100
        parameters |= {"DATE": 0 * step + MIDNIGHT, "_DATE": 0.25 + step * 30 / 86400, "FREQSEL": setup + 1}
        parameters |= {"SOURCE": source} if self.sources else {}

        bands = range(len(self.signs))
        nu = np.array([[self.frequencies(s, band, own) for band in bands] for s, own in zip(setup, source)])
        l, m = np.outer(OFFSET, np.where(source == 7, 1, 2))
        delay = uvw[:, 0] * l + uvw[:, 1] * m + uvw[:, 2] * (np.sqrt(1 - l * l - m * m) - 1)
        i, q, u, v = STOKES
        hands = [i + q, i - q, u + 1j * v, u - 1j * v] if self.linear else [i + v, i - v, q + 1j * u, q - 1j * u]
        values = np.exp(2j * np.pi * delay[:, None, None] * nu)[..., None] * hands
        weight = rng.uniform(1, 2, values.shape)
        if self.weights:
            flagged = rng.random(values.shape[:-1]) < 0.2
            values[flagged], weight[flagged] = 99, rng.choice([0, -1.5], (flagged.sum(), 1))
        cube = np.stack([values.real, values.imag, weight][: 2 + self.weights], -1)[..., None, None]
        names = ["IF", "FREQ", "STOKES", "COMPLEX", "RA", "DEC"]
        order = [*(name for name in names if name not in self.axes), *self.axes[::-1]]
        cube = cube.transpose(0, *(1 + names.index(name) for name in order))
        cube = cube.reshape(len(cube), *cube.shape[-len(self.axes) :])

        names = [name.lstrip("_") for name in parameters]
        groups = fits.GroupData(cube, parnames=names, pardata=list(parameters.values()), bitpix=self.bitpix)
        primary = fits.GroupsHDU(groups)
        places = {"STOKES": (-5 if self.linear else -1, -1, 1), "FREQ": (REFERENCE_HZ, self.signs[0] * STEP_HZ, 2)}
        places |= {} if self.sources else {"RA": (150.0, 1, 1), "DEC": (50.0, 1, 1)}
        for number, name in enumerate(self.axes, 2):
            cards = zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), (name, *places.get(name, (0, 1, 1))))
            primary.header.update({f"{key}{number}": value for key, value in cards})
        primary.header.update({"OBJECT": "TARGET", "TELESCOP": "VLA", "EPOCH": 2000.0, "BUNIT": "JY"} | (header or {}))
        fits.HDUList([primary, *self._tables(), *extra]).writeto(path, overwrite=True)
        return path

    def _tables(self):
        count, setups = len(self.numbers), len(self.offsets)
        for subarray in range(self.subarrays):
            columns = {"ANNAME": [f"A{subarray}-{number}" for number in self.numbers], "NOSTA": self.numbers}
            columns |= {"STABXYZ": np.outer(self.numbers, [0, 10.0, 0]), "DIAMETER": [25.0] * count}
            yield table("AN", columns, EXTVER=subarray + 1, **dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), VLA)))
        if "IF" in self.axes:
            widths = np.tile(self.signs, (setups, 1)) * STEP_HZ
            yield table("FQ", {"FRQSEL": np.arange(setups) + 1, "IF FREQ": self.offsets, "CH WIDTH": widths})
        if self.sources:
            columns = dict(zip(("SOURCE", "RAEPO", "DECEPO"), zip(*SOURCES.values())))
            tuning = np.outer([self.source_offset, 0], np.ones(len(self.signs)))
            yield table("SU", {"ID. NO.": list(SOURCES), **columns, "EPOCH": [2000.0, 1950.0], "FREQOFF": tuning})


def table(name, columns, **keywords):
    arrays = {key: np.array(values) for key, values in columns.items()}
    arrays = {key: array.astype("S") if array.dtype.kind == "U" else array for key, array in arrays.items()}
    records = np.empty(len(next(iter(arrays.values()))), [(key, a.dtype, a.shape[1:]) for key, a in arrays.items()])
    for key, array in arrays.items():
        records[key] = array
    hdu = fits.BinTableHDU(records, name=f"AIPS {name}")
    hdu.header.update(keywords)
    return hdu
