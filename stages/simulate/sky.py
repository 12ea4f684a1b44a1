"""Random skies, and the files that record them."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid, n_minus_one
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.simulate.crowded import crowded_sky
from facetflow.stages.simulate.presets import Preset

_TRIES = 2000  # for each position


@dataclass(frozen=True)
class Sky:
    """Stokes I sources with power-law spectra."""

    lm: np.ndarray  # (source, 2)
    flux: np.ndarray  # Jy, at the reference frequency
    alpha: np.ndarray
    shapes: np.ndarray  # (source, 3) major and minor FWHM and position angle, radians; 0 for a point
    direction: np.ndarray  # whose gains each source has
    direction_lm: np.ndarray  # (direction, 2)
    reference_hz: float
    kind: np.ndarray  # point or resolved; in a crowded sky also double, galaxy or halo, for a part of one


def draw_sky(preset: Preset, grid: ImageGrid, rng: np.random.Generator) -> Sky:
    """Unless the sky is crowded, points lie on pixels, away from each other and from the borders between directions."""
    half_side = min(0.45 * preset.size * grid.cell, 0.6)
    # With a beam, the field ends a little beyond its half-power radius.
    reach = 0.62 * math.radians(preset.beam_deg) or math.inf
    area = min(4 * half_side**2, math.pi * reach**2)

    def scatter(count: int, spacing: float, directions: np.ndarray) -> np.ndarray:
        placed = np.zeros((count, 2))
        for number in range(count):
            for _ in range(_TRIES):
                lm = np.round(rng.uniform(-1, 1, 2) * min(half_side, reach) / grid.cell) * grid.cell
                nearest = np.sort([*np.hypot(*(directions - lm).T), np.inf, np.inf])
                on_border = nearest[1] < nearest[0] + min(spacing, 0.2 * math.sqrt(area / max(1, len(directions))))
                if np.hypot(*lm) < reach and not on_border and (np.hypot(*(placed[:number] - lm).T) > spacing).all():
                    break
            else:
                raise InputError(f"{count} sources or directions do not fit in this field. Ask for fewer.")
            placed[number] = lm
        return placed

    directions = scatter(preset.directions, 0.55 * math.sqrt(area / max(1, preset.directions)), np.zeros((0, 2)))
    reference_hz = 0.5e6 * sum(preset.frequency_range_mhz)
    if preset.sky == "crowded":
        return _crowded(preset, grid.cell, directions, reference_hz, rng)
    count, shapes = preset.sources, np.zeros((preset.sources, 3))
    alpha = rng.uniform(-1, 1, count)
    if preset.sky == "diffuse":
        lm, flux, shapes = _spiral_galaxy(count, preset.size * grid.cell, rng)
        alpha[:] = -0.7
    else:
        lm = scatter(count, min(40 * grid.cell, 0.4 * math.sqrt(area / count)), directions)
        low, high = np.log(preset.flux_range_jy)
        flux = rng.uniform(0, 100, count) ** 1.5 if preset.sky == "paper" else np.exp(rng.uniform(low, high, count))
    if preset.bright_jy:
        off_axis = np.abs(np.hypot(*lm.T) - 0.6 * min(half_side, reach)).argmin()
        lm[[0, off_axis]], flux[0] = lm[[off_axis, 0]], preset.bright_jy
    direction = np.square(lm[:, None] - directions).sum(-1).argmin(1) if preset.directions else np.zeros(count, int)
    alpha = np.zeros(count) if preset.flat_spectra else alpha
    return Sky(
        lm, flux, alpha, shapes, direction, directions, reference_hz, np.where(shapes[:, 0], "resolved", "point")
    )


def _crowded(preset: Preset, cell: float, directions: np.ndarray, reference_hz: float, rng: np.random.Generator) -> Sky:
    parts = crowded_sky(preset, directions @ [1j, 1] / cell, rng)
    lm = cell * np.array([(part.place.imag, part.place.real) for part in parts])
    flux, alpha = np.array([(part.flux, 0 if preset.flat_spectra else part.alpha) for part in parts]).T
    shapes = np.array([(cell * part.major, cell * part.minor, part.angle) for part in parts])
    direction = np.zeros(len(parts), int)
    if preset.directions:  # facets own whole pixels, so a source has the gains of its pixel
        pixels, centres = (np.column_stack([at, n_minus_one(*at.T)]) for at in (np.rint(lm / cell) * cell, directions))
        direction = np.square(pixels[:, None] - centres).sum(-1).argmin(1)
    return Sky(lm, flux, alpha, shapes, direction, directions, reference_hz, np.array([part.kind for part in parts]))


def _spiral_galaxy(count: int, side: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Knots of many sizes along two arms, within the central half of the image."""
    along = rng.uniform(0, 1, count)
    angle = 4.5 * along + np.pi * (np.arange(count) % 2)
    lm = side * (0.16 * along[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]))
    lm += rng.normal(0, 0.008 * side, lm.shape)
    major = side * np.exp(rng.uniform(np.log(0.008), np.log(0.08), count))
    shapes = np.column_stack([major, major * rng.uniform(0.4, 1, count), rng.uniform(0, np.pi, count)])
    flux = major**1.3 * rng.uniform(0.3, 1, count)
    return lm, 10 * flux / flux.sum(), shapes


def write_source_list(path: Path, sky: Sky, grid: ImageGrid) -> None:
    """The makesourcedb text, with one patch for each direction of the gains."""
    lines = [
        "Format = Name, Type, Patch, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency, "
        "MajorAxis, MinorAxis, Orientation"
    ]
    patches = grid.centre.radec(sky.direction_lm if len(sky.direction_lm) else np.zeros((1, 2))).tolist()
    lines += [f", , Patch_{k}, {patches[k][0]!r}rad, {patches[k][1]!r}rad" for k in np.unique(sky.direction)]
    for number, (ra, dec) in enumerate(grid.centre.radec(sky.lm).tolist()):
        major, minor, angle = np.degrees(sky.shapes[number]).tolist()
        kind, shape = ("GAUSSIAN", f"{3600 * major!r}, {3600 * minor!r}, {angle!r}") if major else ("POINT", ", ,")
        lines.append(
            f"source{number}, {kind}, Patch_{sky.direction[number]}, {ra!r}rad, {dec!r}rad, {sky.flux[number]}, "
            f"[{sky.alpha[number]}], true, {sky.reference_hz}, {shape}"
        )
    write_text(path, "\n".join(lines) + "\n")


def write_truth(path: Path, sky: Sky, grid: ImageGrid, preset: Preset, seed: int) -> None:
    arrays = {
        "radec_deg": np.degrees(grid.centre.radec(sky.lm)),
        "lm": sky.lm,
        "xy": np.column_stack(grid.xy(*sky.lm.T)).round(6),
        "flux": sky.flux,
        "alpha": sky.alpha,
        "shapes_rad": sky.shapes,
        "kind": sky.kind,
        "direction": sky.direction,
        "direction_radec_deg": np.degrees(grid.centre.radec(sky.direction_lm)),
    }
    truth = {"preset": asdict(preset), "seed": seed, "reference_hz": sky.reference_hz}
    write_text(path, json.dumps(truth | {key: values.tolist() for key, values in arrays.items()}))
