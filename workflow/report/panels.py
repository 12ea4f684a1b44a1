"""The figures of the page, as the values that its template draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from facetflow.stages.core.maths.angles import format_angle
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import TOTAL_WEIGHT, Psfs, Response
from facetflow.workflow.report import raster
from facetflow.workflow.report.overview import Overview, robust_noise
from facetflow.workflow.report.raster import Scale, png_uri

_THUMBNAILS = 8
_MAP_SIDE = 450
_UV_BINS = 401


@dataclass(frozen=True)
class Map:
    """An image of the whole field. Its last bins may reach past the edge, so it covers `width` by `height` pixels."""

    title: str
    uri: str
    width: int
    height: int
    scale: Scale
    unit: str


@dataclass(frozen=True)
class Thumbnail:
    uri: str
    value: float
    facet: str
    position: str = ""


@dataclass(frozen=True)
class FacetRow:
    name: str
    noise: float
    flagged: float
    gain: float


def _map(title: str, values: np.ndarray, step: int, scale: Scale, unit: str) -> Map:
    return Map(title, png_uri(values, scale), values.shape[1] * step, values.shape[0] * step, scale, unit)


def sky_map(overview: Overview, is_residual: bool) -> Map:
    picture, peak = overview.picture, float(np.fmax.reduce(np.abs(overview.extreme), None))
    scale = raster.brightness_scale(overview.noise, peak)
    if is_residual:
        scale = raster.signed_scale(6 * overview.noise)
    elif picture.stokes != "I":
        scale = raster.signed_scale(scale.high, scale.knee)
    return _map(f"{picture.title}, Stokes {picture.stokes}", overview.shown, overview.step, scale, "Jy/beam")


def cutouts(
    overview: Overview, facets: Facets | None, half_width: int, is_residual: bool, among: np.ndarray | bool = True
) -> list[Thumbnail]:
    """Round the strongest pixels in the bins `among`, each on a scale of its own."""
    grid, found = overview.picture.grid, []
    decimals = max(0, math.ceil(-math.log10(math.degrees(grid.cell) * 3600)))
    signed = is_residual or overview.picture.stokes != "I"
    for peak in overview.peaks(_THUMBNAILS, half_width, signed, among):
        box = Box(peak.x, peak.x + 1, peak.y, peak.y + 1).grown(half_width)
        pixels = np.full(box.shape, np.nan, np.float32)
        pixels[(box & grid.box).within(box)] = overview.picture.read(box & grid.box)
        scale = (
            raster.signed_scale(abs(peak.value))
            if signed
            else raster.brightness_scale(max(overview.noise, peak.value / 900), peak.value)
        )
        ra, dec = grid.centre.radec(np.array(grid.lm(peak.x, peak.y)))
        owner = int(facets.at(np.array(peak.x), np.array(peak.y))) if facets else -1
        name = facets.names[owner] if facets and owner >= 0 else ""
        position = f"{format_ra(ra, decimals + 1)} {format_dec(dec, decimals)}"
        found.append(Thumbnail(png_uri(pixels, scale), peak.value, name, position))
    return found


def facet_figures(overview: Overview, facets: Facets, response: Response | None) -> tuple[list[Map], list[FacetRow]]:
    """Maps and rows of each facet's noise and of its share of the imaging weight that has no solution."""
    thin = -(-max(overview.sample.shape) // _MAP_SIDE)
    step, sample = overview.step * thin, overview.sample[::thin, ::thin]
    labels = facets.at(step * np.arange(sample.shape[1]), step * np.arange(len(sample))[:, None])
    order = np.argsort(labels.astype(np.int16 if len(facets) < 1 << 15 else np.int32), None, kind="stable")
    starts = np.searchsorted(labels.ravel()[order], np.arange(len(facets)))
    noise = np.array([robust_noise(values) for values in np.split(sample.ravel()[order], starts)[1:]])
    flagged, gain = np.full((2, len(facets)), np.nan)
    if response and len(response.weight) == len(facets):
        flagged = np.clip(1 - response.weight.sum(1) / TOTAL_WEIGHT, 0, 1).round(4)
        gain = (response.band_share * response.gain).sum(1)
    maps = [
        _map(title, np.append(values, np.nan)[labels], step, Scale(raster.DENSITY, 0, top or 1), unit)
        for title, values, unit in (("Noise", noise, "Jy/beam"), ("Flagged solutions", flagged, "%"))
        if not math.isnan(top := float(np.fmax.reduce(values)))
    ]
    table = [FacetRow(*row) for row, box in zip(zip(facets.names, noise, flagged, gain), facets.boxes) if not box.empty]
    return maps, sorted(table, key=lambda row: -math.inf if math.isnan(row.noise) else -row.noise)


def psf_gallery(shards: Sequence[Psfs], facets: Facets, half_width: int) -> list[Thumbnail]:
    """From the centre of the image outward, each the mean of the bands that have data."""
    x, y = facets.grid.width // 2, facets.grid.height // 2
    psfs = [psf for shard in shards for psf in shard.psfs if psf.facet < len(facets)]
    psfs.sort(key=lambda psf: math.hypot(psf.x - x, psf.y - y))
    found = []
    for index in np.linspace(0, len(psfs) - 1, min(len(psfs), _THUMBNAILS)).round().astype(int):
        psf, middle = psfs[index], psfs[index].pixels.shape[1] // 2
        near = slice(max(0, middle - half_width), middle + half_width + 1)
        pixels = psf.pixels[:, near, near].sum(0) / max(1, np.count_nonzero(psf.pixels[:, middle, middle]))
        distance = format_angle(math.asin(min(1, math.hypot(psf.x - x, psf.y - y) * facets.grid.cell)))
        uri = png_uri(pixels, raster.signed_scale(1, knee=0.05))
        found.append(Thumbnail(uri, float(pixels.max()), facets.names[psf.facet], f"{distance} from centre"))
    return found


def uv_coverage(points: np.ndarray, usable: np.ndarray) -> dict[str, Any] | None:
    if not usable.any() or not (limit := 1.03 * float(np.abs(points[usable]).max())):
        return None
    u, v = ((points[usable] / limit + 1) * _UV_BINS / 2).astype(int).T
    counts = np.bincount(v * _UV_BINS + u, minlength=_UV_BINS**2).reshape(_UV_BINS, _UV_BINS)
    counts = counts + counts[::-1, ::-1]
    if np.count_nonzero(counts) < 4000:  # single bins would be too faint to see
        counts = np.sum([np.roll(counts, shift, (0, 1)) for shift in np.ndindex(2, 2)], 0)
    uri = png_uri(counts, Scale(raster.DENSITY, 0, float(counts.max()), knee=0.05))
    mark = float(f"{0.66 * limit:.1g}") / limit
    return {"uri": uri, "limit": limit, "mark": mark}


def convergence(cycles: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Peak and rms against cycle, on a logarithmic axis. Positions run from 0 to 1, from the lower left."""
    series = {
        key: [(c["cycle"], c[key]) for c in cycles if 0 < (c.get(key) or 0) < math.inf] for key in ("peak", "rms")
    }
    if len(cycles) < 2 or not (logs := [math.log10(value) for points in series.values() for _, value in points]):
        return None
    low, last = math.floor(min(logs)), max(1, cycles[-1]["cycle"])
    span = max(1, math.ceil(max(logs)) - low)
    return {
        "series": {
            key: [(cycle / last, (math.log10(value) - low) / span) for cycle, value in points]
            for key, points in series.items()
        },
        "cycles": [(cycle / last, cycle) for cycle in range(0, last + 1, 1 + last // 12)],
        "levels": [(decade / span, 10.0 ** (low + decade)) for decade in range(0, span + 1, 1 + span // 9)],
    }
