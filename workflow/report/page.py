"""Puts the page together."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2

from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.products.matching import describe_grid
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.report import panels, slices
from facetflow.workflow.report.overview import Overview
from facetflow.workflow.report.products import Products
from facetflow.workflow.report.sky_frame import SkyFrame

_PREFIXES = {-3: "n", -2: "\u00b5", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def write_report(output: Path, threads: int = 1) -> Path:
    """Write report.html from summary.json and whatever else the run in `output` has made so far."""
    files = Layout(output)
    try:
        summary = json.loads(files.summary.read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        raise InputError(f"{files.summary} is missing or damaged. Give the output folder of a run.") from None
    restored, rows = summary.get("facts", {}).get("restore", {}), summary.get("slices") or []
    noun = "plane" if summary.get("settings", {}).get("image", {}).get("mode") == "cube" else "interval"
    shown = slices.brightest(rows)
    if shown is not None:
        restored = {
            "frequency_hz": rows[shown]["frequency_hz"],
            "restoring_beam": rows[shown],
            "fitted_beam": rows[shown],
        }
    products = Products(files, bool(summary.get("finished")), **({} if shown is None else {noun: shown}))
    observation = products.observation
    values = _figures(products, restored, rows, threads) | {
        "noun": noun,
        "shown_slice": shown,
        "name": (observation and observation.field_name) or output.resolve().name,
        "observation": observation,
        "summary": summary,
        "restored": restored,
        "beam": _beam(restored.get("restoring_beam")),
        "uv": panels.uv_coverage(*products.uv_sample()),
        "convergence": panels.convergence(summary.get("cycles") or []),
        "settings": list(_flattened(summary.get("settings") or {})),
        "warnings": [*summary.get("warnings", []), *products.problems],
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(quantity=format_quantity, bytes=format_bytes, duration=_duration)
    page = templates.get_template("page.html.j2").render(values)
    write_text(files.report, page.encode(errors="replace").decode())  # a file's name need not be Unicode
    return files.report


def _figures(products: Products, restored: Mapping[str, Any], rows: list[slices.Row], threads: int) -> dict[str, Any]:
    sky, residual = (picture and Overview(picture, threads) for picture in products.pictures())
    if not (quietest := residual or sky):
        return {}
    grid, facets = quietest.picture.grid, products.facets
    if facets and facets.grid.shape != grid.shape:  # a new run is part of the way through replacing an old one
        facets = None
    beam = math.radians(restored.get("fitted_beam", {}).get("major_arcsec", 0) / 3600) / grid.cell
    half_width = min(max(24, round(5 * beam)), 100, max(grid.shape) // 2)
    components = products.components() if residual else None
    values = {
        "grid": describe_grid(grid),
        "frame": SkyFrame(grid, facets.outlines if facets and len(facets) > 1 else []),
        "maps": [panels.sky_map(overview, overview is residual) for overview in (sky, residual) if overview],
        "noise": quietest.noise,
        "has_residual": bool(residual),
        "stokes": quietest.picture.stokes,
        "peak": sky and sky.peak,
        "has_model": components is not None,
        "sources": panels.cutouts(sky, facets, half_width, False, sky.source_bins(components)) if sky else [],
        "worst": panels.cutouts(residual, facets, half_width, is_residual=True) if residual else [],
    }
    if rows and sky:
        values["slice_charts"] = _slice_charts(products, rows, sky, "restored.app" if residual else "dirty.app")
    if facets:
        response = next((cube.response for _, cube in products.cubes if cube.sparsify == 1), None)
        values["facet_maps"], values["facet_rows"] = panels.facet_figures(quietest, facets, response)
        values["psfs"] = panels.psf_gallery(products.psfs(), facets, half_width)
    return values


def _slice_charts(products: Products, rows: list[slices.Row], sky: Overview, name: str) -> list[dict[str, Any]]:
    peaks = {"peak": [row["peak"] for row in rows]}
    noise = {"measured": [row["noise"] for row in rows], "thermal": [row["thermal_noise"] for row in rows]}
    for pixel in sky.peaks(1, 0, either_sign=True):
        if len(values := products.through_slices(name, pixel.x, pixel.y, len(rows))) == len(rows):
            peaks[f"at pixel {pixel.x}, {pixel.y}"] = values
    return list(filter(None, [slices.chart("Brightness", rows, peaks), slices.chart("Noise", rows, noise)]))


def _beam(noted: Mapping[str, float] | None) -> RestoringBeam | None:
    if not noted:
        return None
    degrees = noted["major_arcsec"] / 3600, noted["minor_arcsec"] / 3600, noted["angle_deg"]
    return RestoringBeam(*map(math.radians, degrees))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def format_quantity(value: float | None, unit: str, digits: int = 3) -> str:
    """With an SI prefix, as in 4.25 mJy. The unit % takes a fraction."""
    if value is None or not math.isfinite(value):
        return "\u2013"
    if unit == "%":
        return "over 99.9%" if 0.999 < value < 1 else f"{100 * value:.3g}%"
    value = float(f"{value:.{digits}g}")
    power = math.floor(math.log10(abs(value)) / 3) if value else 0
    power = power if power in _PREFIXES else 0
    return f"{value / 1000.0**power:.{max(digits, 3)}g}\u00a0{_PREFIXES[power]}{unit}"


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.1f} s"
        if seconds < 120
        else f"{seconds / 60:.1f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )
