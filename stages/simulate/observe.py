"""Observes a random sky, and writes all that is needed to image it and to judge the result."""

import math
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from facetflow.ext.sky_sum import add_sources
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Direction, ImageGrid, n_minus_one
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.simulate import beam
from facetflow.stages.simulate.arrays import Array, Rows, spiral_array, three_arm_array, track, transit_time
from facetflow.stages.simulate.gains import Gains, write_h5parm
from facetflow.stages.simulate.presets import Preset
from facetflow.stages.simulate.sky import Sky, draw_sky, write_source_list, write_truth
from facetflow.stages.simulate.writer import Chunk, Setup, channel_widths, write_ms

_CHUNK_SAMPLES = 1 << 19
_INTERFERENCE_JY = 1000  # in flagged samples, so that an imager that used them would show it
_MARKER = ".facetflow-simulation"  # in a folder whose files may be replaced
_CORRELATIONS = {"stations": ("XX", "XY", "YX", "YY"), "dishes": ("RR", "RL", "LR", "LL")}


def simulate(preset: Preset, folder: Path, seed: int = 1, threads: int = 1) -> Path:
    """Returns the path of the config, which is written last. The same seed gives the same files on any thread count."""
    centre = Direction(math.radians(preset.ra_deg), math.radians(preset.dec_deg))
    grid = ImageGrid(preset.size, preset.size, math.radians(preset.cell_arcsec / 3600), centre)
    if preset.layout == "dishes":
        array = three_arm_array(preset.antennas, preset.radius_m)
    else:
        array = spiral_array(preset.antennas, preset.radius_m, core_share=0.7 if preset.radius_m > 1e4 else 0.5)
    times = transit_time(array, centre) + _elapsed(preset)
    low, high = preset.frequency_range_mhz
    frequencies = 1e6 * (
        np.linspace(low, high, preset.channels) if preset.channels > 1 else np.array([(low + high) / 2])
    )
    sky = draw_sky(preset, grid, np.random.default_rng([seed, 0]))
    gains = Gains.draw(preset, times, frequencies, np.random.default_rng([seed, 1])) if preset.directions else None
    correlations = _CORRELATIONS[preset.layout]

    _clear(folder)
    observer = _Observer(preset, array, centre, frequencies, sky, gains, seed)
    partial = folder / ".obs.ms.partial"
    try:
        write_ms(
            partial, Setup(array, [centre], [frequencies], correlations, preset.duty), observer.chunks(times, threads)
        )
        partial.rename(folder / "obs.ms")
    except RuntimeError as error:
        raise InputError(f"{folder / 'obs.ms'} cannot be written ({error}). Check that the disk has room.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    if gains:
        write_h5parm(folder / "gains.h5", gains, array, centre.radec(sky.direction_lm), correlations[::3])
    if preset.beam_deg:
        beam.write_beam(folder, preset, frequencies, correlations)
    write_source_list(folder / "sky.txt", sky, grid)
    write_truth(folder / "truth.json", sky, grid, preset, seed)
    config = yaml.safe_dump(_config(preset, folder.absolute()), sort_keys=False, allow_unicode=True)
    write_text(folder / "config.yaml", config)
    log.note(rows=len(times) * math.comb(preset.antennas, 2), channels=preset.channels)
    return folder / "config.yaml"


def _elapsed(preset: Preset) -> np.ndarray:
    """Seconds from transit of every dump."""
    spacing = max(preset.dumps_per_scan, round(3600 * preset.span_h / preset.scans / preset.dump_s))
    dumps = np.add.outer(spacing * np.arange(preset.scans), np.arange(preset.dumps_per_scan)).ravel()
    return float(preset.dump_s) * (dumps - dumps[-1] // 2)


def _clear(folder: Path) -> None:
    """Remove an earlier simulation's files, but never anybody's data."""
    folder.mkdir(parents=True, exist_ok=True)
    names = ("config.yaml", "obs.ms", "gains.h5", "sky.txt", "truth.json")
    found = [folder / name for name in names if os.path.lexists(folder / name)] + [*folder.glob("beam_??_??.fits")]
    if found and not (folder / _MARKER).exists():
        raise InputError(f"{found[0]} exists, and is not from an earlier simulation. Choose another --output folder.")
    (folder / _MARKER).touch()
    for path in (*found, folder / ".obs.ms.partial"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _config(preset: Preset, folder: Path) -> dict[str, Any]:
    config: dict[str, Any] = {
        "ms": [str(folder / "obs.ms")],
        "output": str(folder / "results"),
        "image": {
            "size": preset.size,
            "cell": f"{preset.cell_arcsec}arcsec",
            "bands": min(preset.bands, preset.channels),
        },
    }
    if preset.directions:
        config["solutions"] = [{"file": str(folder / "gains.h5")}]
    if preset.beam_deg:
        config["beam"] = {"model": "fits", "files": str(folder / beam.FILE_PATTERN)}
    if preset.facet_grid and not preset.directions:
        config["facets"] = {"grid": preset.facet_grid}
    if preset.smearing:
        config["gridder"] = {"smearing": True}
    if preset.threshold_jy:
        config["deconvolve"] = {"threshold": f"{preset.threshold_jy}Jy"}
    return config


@dataclass(frozen=True)
class _Observer:
    preset: Preset
    array: Array
    centre: Direction
    frequencies: np.ndarray
    sky: Sky
    gains: Gains | None
    seed: int

    def chunks(self, times: np.ndarray, threads: int) -> Iterator[Chunk]:
        """A few dumps of one scan each, or for a large array some rows of one dump."""
        preset = self.preset
        baselines, most_rows = math.comb(preset.antennas, 2), max(1, _CHUNK_SAMPLES // preset.channels)
        step = max(1, most_rows // baselines)
        tasks = [
            (scan, dumps[start : start + step], slice(row, row + most_rows))
            for scan, dumps in enumerate(times.reshape(preset.scans, -1))
            for start in range(0, len(dumps), step)
            for row in range(0, baselines, most_rows)
        ]
        progress = log.Progress()
        for done, chunk in enumerate(
            ordered_map(lambda task: self._chunk(task[0], *task[1]), enumerate(tasks), threads)
        ):
            progress(done / len(tasks))
            yield chunk

    def _chunk(self, number: int, scan: int, times: np.ndarray, part: slice) -> Chunk:
        preset = self.preset

        def rows_at(offset: float) -> Rows:
            return track(self.array, self.centre, times + offset, preset.duty * preset.dump_s)[part]

        rows, half = rows_at(0), preset.duty * preset.dump_s / 2
        sweep = rows_at(half).uvw - rows_at(-half).uvw if preset.smearing else np.zeros_like(rows.uvw)
        stokes_i = self._stokes_i(rows, sweep).astype(np.complex64)
        if preset.noise_jy:
            noise = np.random.default_rng([self.seed, 2, number]).standard_normal((*stokes_i.shape, 8), np.float32)
            data = np.multiply(noise, preset.noise_jy, out=noise).view(np.complex64)
        else:
            data = np.zeros((*stokes_i.shape, 4), np.complex64)
        data[..., 0] += stokes_i
        data[..., 3] += stokes_i
        if not preset.flagged:
            return Chunk(rows, data, scan=scan)
        flags = self._flags(number, rows)
        data[flags] += _INTERFERENCE_JY
        return Chunk(rows, data, flag=flags[..., None], scan=scan)

    def _flags(self, number: int, rows: Rows) -> np.ndarray:
        """(row, chan): half are whole rows, and half are single channels of an integration on every baseline."""
        rng, share = np.random.default_rng([self.seed, 3, number]), self.preset.flagged / 2
        times, dump = np.unique(rows.time, return_inverse=True)
        return (rng.random((len(rows), 1)) < share) | (rng.random((len(times), len(self.frequencies))) < share)[dump]

    def _stokes_i(self, rows: Rows, sweep: np.ndarray) -> np.ndarray:
        sky, preset, frequencies = self.sky, self.preset, self.frequencies
        power = beam.voltage_pattern(preset, np.hypot(*sky.lm.T)[:, None], frequencies) ** 2
        spectra = sky.flux[:, None] * (frequencies / sky.reference_hz) ** sky.alpha[:, None] * power
        offsets = np.column_stack([sky.lm, n_minus_one(*sky.lm.T)])
        major, minor = (np.pi * sky.shapes[:, :2].T) ** 2 / (4 * np.log(2))
        sin, cos = np.sin(sky.shapes[:, 2]), np.cos(sky.shapes[:, 2])
        spreads = np.column_stack(
            [major * sin**2 + minor * cos**2, 2 * (major - minor) * sin * cos, major * cos**2 + minor * sin**2]
        )
        step = channel_widths(frequencies).mean() / SPEED_OF_LIGHT
        sampling = frequencies[0] / SPEED_OF_LIGHT, step, preset.duty * step if preset.smearing else 0.0
        if self.gains:
            gains, slots, cells = self.gains.at(rows.time, frequencies)
        else:
            gains = np.ones((1, 1, preset.antennas, 1), complex)
            slots, cells = np.zeros(len(rows), np.int64), np.zeros(len(frequencies), int)
        gain_rows = slots[:, None] * preset.antennas + np.column_stack([rows.antenna1, rows.antenna2])
        total = np.zeros((len(rows), len(frequencies)), complex)
        for direction in np.unique(sky.direction):
            own, table = sky.direction == direction, gains[direction].take(cells, -1).reshape(-1, len(frequencies))
            add_sources(rows.uvw, sweep, *sampling, offsets[own], spectra[own], spreads[own], table, gain_rows, total)
        return total
