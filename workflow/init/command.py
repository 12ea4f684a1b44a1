"""`facetflow init`: a config to start from, worked out from the data or translated from a parset."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.measurement_set import Description, MeasurementSet, describe
from facetflow.stages.core.formats.measurement_set.selection.fields import fullest_target
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import DataOptions, WeightingOptions
from facetflow.stages.core.parsing.identify import FileKind, mistaken
from facetflow.stages.core.parsing.quantities import parse_quantity
from facetflow.stages.core.products.bands import divide_into_bands
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.parset import translate_parset
from facetflow.workflow.init.beam import beam_settings
from facetflow.workflow.init.mosaic import Footprint, footprint, fullest_mosaic
from facetflow.workflow.init.slices import slice_suggestions
from facetflow.workflow.init.solutions import interpolation_advice, solutions_beside
from facetflow.workflow.planning.advice import EXTREME_LOSS, NOTABLE_LOSS, smearing_loss
from facetflow.workflow.settings.config import is_ms_list, may_be_a_set, resolve_ms
from facetflow.workflow.settings.config_text import Setting, comment, config_lines

_ROWS_SAMPLED = 1 << 20  # over all sets
_BEAMS_ACROSS = 1.25  # half-power widths, at the lowest frequency
_MOSAIC_RIM = 1.6  # likewise; all that the pointings see at a fifth of their peak or more must be deconvolved
_SMALLEST_SIDE, _LARGEST_SIDE = 256, 10_000
_PIXELS_PER_SAMPLE = 32  # about two resolution elements; a larger image is mostly beyond what the data can tell
_WIDEST_FIELD = 1.0  # in direction cosines


def starting_config(paths: Sequence[Path]) -> str:
    """The text of a config for Measurement Sets (paths, globs or lists), or for one DDFacet parset."""
    files = [path for path in paths if path.is_file() and not is_ms_list(str(path)) and not may_be_a_set(path)]
    parsets = [path for path in paths if path.suffix == ".parset" or path in files]
    if not parsets:
        return _config_for_sets([str(path) for path in paths])
    if message := mistaken(parsets[0], "a Measurement Set or a DDFacet parset", FileKind.PARSET, FileKind.DP3_PARSET):
        raise InputError(message)
    if len(paths) > 1:
        raise InputError(f"{parsets[0]} is not a Measurement Set. Give either one parset, or only Measurement Sets.")
    return translate_parset(parsets[0])


def _config_for_sets(entries: list[str]) -> str:
    paths = resolve_ms(entries)
    with MeasurementSet(paths[0]) as ms:
        rows = ms.field_rows()
        target = fullest_target(ms) if rows else ()
        antennas = ms.subtable("ANTENNA")
        diameters = np.array(antennas.getcol("DISH_DIAMETER") if "DISH_DIAMETER" in antennas.colnames() else [])
        mosaic = _mosaic_fields(ms, target, diameters) if len(target) < len(rows) else ()
    chosen = mosaic or target
    data = DataOptions(field=None if len(target) == len(rows) else chosen if chosen[1:] else chosen[0])
    centre_of = paths[0] if len(paths) > 1 else None
    every = [describe(path, data, centre_of=centre_of, most_rows=_ROWS_SAMPLED // len(paths)) for path in paths]
    sets = [one for one in every if not one.observation.empty_because]
    if not sets:
        raise InputError(f"None of the sets has a usable sample. In {paths[0]}, {every[0].observation.empty_because}")
    first = sets[0].observation
    frequencies = np.concatenate([channel_frequencies(one.observation) for one in sets])
    observations = [one.observation for one in sets]
    solutions, farthest = solutions_beside(paths, [one.observation for one in every])
    cell, beam_width = _cell(sets), _beam_width(observations, diameters)
    radians = parse_quantity(cell.value, "rad")
    others = [column for column in sets[0].columns if column != first.column]
    field = Setting(
        "data.field",
        "all" if len(mosaic) == len(rows) else list(chosen) if chosen[1:] else data.field,
        f"of {len(rows)} fields, " + (f"the {len(mosaic)} that make a mosaic" if mosaic else "the one with most rows"),
    )
    area = footprint(observations, beam_width) if beam_width else None
    if area and beam_width:
        image, half_width = _mosaic_image(area, radians, beam_width), beam_width / 2
    else:
        image = [_size(radians, beam_width, farthest, sum(one.samples for one in sets))]
        half_width = image[0].value * radians / 2
    loss = smearing_loss(sets, half_width, WeightingOptions())
    smearing = Setting("gridder.smearing", True, f"averaging takes about {loss:.0%} of a peak at the image's edge")
    settings = [
        Setting("ms", entries[0] if len(entries) == 1 else entries),
        Setting("output", "results"),
        Setting("data.column", first.column, f"also there: {', '.join(others)}" if others else ""),
        *[field] * (data.field is not None),
        *image,
        cell,
        _bands(sets),
        Setting("image.stokes", "I", f"the data have {first.stokes}"),
        *slice_suggestions(sets),
        Setting("weighting.robust", 0, "Briggs: -2 is sharpest, 2 most sensitive"),
        *solutions,
        *interpolation_advice(solutions, [one.observation for one in every]),
        *beam_settings(paths[0], observations, bool(area), any(setting.active for setting in solutions)),
        *[smearing] * (NOTABLE_LOSS < loss <= EXTREME_LOSS),
        Setting("deconvolve.algorithm", "hmp", "or ssd, hogbom"),
        Setting("deconvolve.threshold", "auto", "or a level, such as 5mJy or 4sigma"),
    ]
    about = (
        f"{first.telescope or 'Unnamed telescope'}, field {first.field_name or first.field}: "
        f"{len(first.antennas_used)} antennas, {_band_text(frequencies)}, "
        f"baselines up to {max(one.longest_baseline for one in sets) / 1e3:.4g} km."
    )
    usage = "Save this as my.yaml. `facetflow check my.yaml` shows the plan, and `facetflow run my.yaml` images it."
    return "\n".join([*comment(about), *comment(usage), *config_lines(settings), ""])


def _beam_width(observations: Sequence[Observation], diameters: np.ndarray) -> float | None:
    """Roughly, for the smallest dish at the lowest frequency."""
    used = observations[0].antennas_used[observations[0].antennas_used < len(diameters)]
    diameter = min((float(value) for value in diameters[used] if 0 < value < math.inf), default=None)
    lowest = min(channel_frequencies(one)[0] for one in observations)
    return 1.2 * SPEED_OF_LIGHT / lowest / diameter if diameter else None


def _mosaic_fields(ms: MeasurementSet, target: tuple[int, ...], diameters: np.ndarray) -> tuple[int, ...]:
    """The beam's width is judged by the `target` fields."""
    observation = describe(
        ms.path, DataOptions(field=target), coordinates_only=True, most_rows=_ROWS_SAMPLED
    ).observation
    width = _beam_width([observation], diameters)
    return fullest_mosaic(ms, width) if width else ()


def _mosaic_image(area: Footprint, cell: float, beam_width: float) -> list[Setting]:
    wanted = [_rounded_up((span + _MOSAIC_RIM * beam_width) / cell) for span in area.spans]
    sides = [min(side, _rounded_up(min(_LARGEST_SIDE, _WIDEST_FIELD / cell))) for side in wanted]
    why = "to the edge of the outer beams" if sides == wanted else f"kept small for a first run; {wanted} holds it all"
    extent = " by ".join(_angle_text(side * cell) for side in sides)
    ra, dec = np.degrees(area.centre)
    return [
        Setting("image.centre", [f"{ra:.6f}deg", f"{dec:.6f}deg"], "the middle of the pointings"),
        Setting("image.size", sides, f"{extent}: {why} (primary beam: {_angle_text(beam_width)})"),
    ]


def _cell(sets: Sequence[Description]) -> Setting:
    longest = max(one.longest_uv for one in sets)
    if not longest > 0:
        raise InputError(f"{sets[0].observation.path} has u = v = 0 on every row. Compute its UVW column again.")
    pixels = _pixels_per_fringe(max(sets, key=lambda one: one.longest_uv).observation)
    number, unit = _in_handy_unit(min(1 / longest, 0.05) / pixels)
    step = 10.0 ** (math.floor(math.log10(number)) - 1)
    why = f"{pixels} pixels across the finest fringe, {_angle_text(1 / longest)}"
    return Setting("image.cell", f"{number // step * step:.6g}{unit}", why)


def _pixels_per_fringe(observation: Observation) -> float:
    """The more short baselines an array has, the wider its main lobe is against its finest fringe."""
    positions = observation.antenna_positions[observation.antennas_used]
    if len(positions) < 8:
        return 8
    lengths = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return 2.6 if np.median(lengths) < lengths.max() / 10 else 4


def _size(cell: float, beam_width: float | None, farthest: float, samples: int) -> Setting:
    """`farthest` is how far the solutions' directions lie from the centre, along either axis."""
    side, why = math.sqrt(_PIXELS_PER_SAMPLE * samples), "enough for so few samples"
    if beam_width and _BEAMS_ACROSS * beam_width / cell < side:
        side, why = _BEAMS_ACROSS * beam_width / cell, "past the half-power point"
    if 2.4 * farthest / cell > side:
        side, why = 2.4 * farthest / cell, "past the directions of the solutions"
    if side > (largest := min(_LARGEST_SIDE, _WIDEST_FIELD / cell)):
        side, why = largest, f"kept small for a first run; {_rounded_up(side)} would be {why}"
    side = _rounded_up(max(side, _SMALLEST_SIDE) if cell * _SMALLEST_SIDE < _WIDEST_FIELD else side)
    beam = f" (primary beam: {_angle_text(beam_width)})" if beam_width else ""
    return Setting("image.size", side, f"{_angle_text(side * cell)}: {why}{beam}")


def _rounded_up(side: float) -> int:
    step = 64 if side < 1024 else 256 if side < 4096 else 500
    return step * math.ceil(side / step)


def _bands(sets: Sequence[Description]) -> Setting:
    windows = [window for one in sets for window in one.observation.windows]
    division = divide_into_bands(windows, None)
    share = np.ptp(division.edges) / division.edges.mean()
    why = f"the bandwidth is {100 * share:.2g}%" + (", too little for a spectral index" if len(division) == 1 else "")
    return Setting("image.bands", len(division), why)


def _in_handy_unit(angle: float) -> tuple[float, str]:
    arcsec = math.degrees(angle) * 3600
    for least, scale, unit in (3600, 3600, "deg"), (120, 60, "arcmin"), (0.01, 1, "arcsec"):
        if arcsec >= least:
            return arcsec / scale, unit
    return arcsec * 1000, "mas"


def _band_text(frequencies: np.ndarray) -> str:
    scale, unit = (1e9, "GHz") if frequencies.min() >= 1e9 else (1e6, "MHz")
    ends = dict.fromkeys(f"{end / scale:.5g}" for end in (frequencies.min(), frequencies.max()))
    return f"{' to '.join(ends)} {unit}"


def _angle_text(angle: float) -> str:
    number, unit = _in_handy_unit(angle)
    return f"{number:.3g} {unit}"
