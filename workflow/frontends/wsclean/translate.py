"""From a command line to a config. Paths become absolute, as the run has a working directory of its own."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from facetflow.stages.core.maths.geometry import Direction, convert_frame
from facetflow.stages.core.options import Options
from facetflow.stages.core.parsing.positions import parse_position
from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.machine import granted_memory
from facetflow.workflow.frontends.wsclean.command import Command, idle_notes
from facetflow.workflow.frontends.wsclean.outputs import Band, Interval, Outputs, band_rule
from facetflow.workflow.settings.config import parse_config
from facetflow.workflow.settings.config_text import Setting, comment, config_lines

_SOURCE = "the config of this command line"
_FWHM_PER_SCALE = 3 / 16 * math.sqrt(8 * math.log(2))  # WSClean's Gaussian has a sigma of 3/16 of its scale
_MOST_CYCLES = 1000
_MARGIN = 1e-10  # of a frequency, so that rounding loses no channel at the end of a range
_ALTERNATE = ("even-timesteps", "odd-timesteps")
_CONTINUED = (
    "-continue gathers the model images in the file of image.subtract_model, and adds them to the results. "
    "To go on from a run of your own, give its model.h5 as deconvolve.initial_model instead."
)
Values = dict[str, Any]  # by dotted key


@dataclass(frozen=True)
class Config:
    """Intervals, and bands that are cleaned alone, are the config's fields. A lone part is named ""."""

    settings: list[Setting]
    parts: dict[str, Values]  # what each has of its own
    notes: list[str]

    def options(self, part: str) -> Options:
        shared = {setting.key: setting.value for setting in self.settings}
        return parse_config(shared | self.parts[part], (), _SOURCE)

    def text(self) -> str:
        lines = [line for note in self.notes for line in comment(note, "  ")]
        if "" in self.parts:
            own = [Setting(key, value) for key, value in self.parts[""].items()]
            return "\n".join([*lines, *config_lines([*self.settings, *own]), ""])
        fields = [f"  {name}: {json.dumps(values, ensure_ascii=False)}" for name, values in self.parts.items()]
        return "\n".join([*lines, *config_lines(self.settings), "fields:", *fields, ""])


def cleans_bands_alone(command: Command) -> bool:
    return command.cleans and command.get("channels-out", 1) > 1 and "join-channels" not in command


def part_name(command: Command, interval: Interval, band: Band) -> str:
    return (interval.label + band.label * cleans_bands_alone(command)).removeprefix("-").replace("-", "_")


def earlier_model(folder: Path, interval: Interval) -> Path:
    """Where the model images that -continue starts from are gathered."""
    return folder / f"earlier{interval.label}.h5"


def imaging_config(command: Command, outputs: Outputs, scratch: Path = Path()) -> Config:
    _require_consistent(command)
    width, height = (side + side % 2 for side in command.get("size"))
    centre = position(command, "shift") if "shift" in command else None
    settings = [*_selection(command, outputs), *_image(width, height, command.get("scale"), centre), *_jones(command)]
    settings += [*_weighting(command, width), *_gridder(command), *_restoring(command), *_resources(command)]
    settings += [Setting("image.stokes", outputs.stokes, "-pol")]
    settings += _deconvolution(command, outputs) if command.cleans else [Setting("deconvolve.max_cycles", 0, "-niter")]
    division: Values = {"image.bands": len(outputs.bands), "image.band_division": band_rule(command)}
    if splits := command.get("channel-division-frequencies"):
        division["image.band_edges"] = [f"{split!r}Hz" for split in splits]
    parts = {}
    for interval in outputs.intervals:
        shared = integrations(interval)
        if "continue" in command:
            shared["image.subtract_model"] = _absolute(str(earlier_model(scratch, interval)))
        wide = part_name(command, interval, outputs.wide)
        if cleans_bands_alone(command):  # the run of all bands gives only the wide-band PSF and each band's weight
            parts[wide] = shared | division | {"deconvolve.max_cycles": 0}
            for band in outputs.bands:
                own = {"image.bands": 1, "data.frequency_range": _frequency_range(band)}
                parts[part_name(command, interval, band)] = shared | own
        else:
            parts[wide] = shared | division | {"restore.bands": len(outputs.bands) > 1}
    notes = idle_notes(command) + [_CONTINUED] * ("continue" in command)
    return _checked(Config(settings, parts, notes))


def prediction_config(
    command: Command, outputs: Outputs, interval: Interval, size: tuple[int, int], cell: float, centre: Direction | None
) -> Config:
    """For an image of this size and cell, on the phase centre unless another is given."""
    at = tuple(convert_frame([centre.ra, centre.dec], centre.frame, "J2000").tolist()) if centre else None
    settings = [*_selection(command, outputs), *_image(*size, cell, at), *_jones(command)]
    settings += [*_gridder(command), *_resources(command)]
    if interval.integrations or any(flag in command for flag in ("channel-range", "spws", *_ALTERNATE)):
        settings.append(Setting("data.predict_selected", True, "other cells of the column keep their values"))
    return _checked(Config(settings, {"": integrations(interval)}, idle_notes(command)))


def integrations(interval: Interval) -> Values:
    return {"data.integrations": "{}-{}".format(*interval.integrations)} if interval.integrations else {}


def position(command: Command, flag: str) -> tuple[float, float]:
    try:
        return parse_position(*command.get(flag), bare_degrees=False)
    except ValueError as error:
        raise InputError(f"-{flag}: {error}.") from None


def model_kind(command: Command) -> str:
    """Which of the model images -predict and -continue read."""
    return "model-fpb" if "apply-facet-beam" in command else "model-pb" if command.corrects else "model"


def _checked(config: Config) -> Config:
    for part in config.parts:
        config.options(part)
    return config


def _require_consistent(command: Command) -> None:
    alone, lists = cleans_bands_alone(command), "save-source-list" in command
    faults = {
        "-size WIDTH HEIGHT is needed.": "size" not in command,
        "-scale is needed, and must be above 0.": not command.get("scale"),
        "-taper-tukey ends at -maxuv-l, which is not given.": command.get("taper-tukey") and not command.get("maxuv-l"),
        "-save-source-list needs cleaning. Give -niter.": lists and not command.cleans,
        "-save-source-list needs Stokes I. Add it to -pol.": lists and "I" not in command.polarisations,
        "-save-source-list needs one model for all bands. Add -join-channels.": lists and alone,
        "-mf-weighting cannot be honoured for bands that are cleaned alone. Add -join-channels.": (
            alone and "mf-weighting" in command
        ),
        "-save-source-list would lack the earlier model of -continue. Leave it out.": lists and "continue" in command,
        "-continue needs cleaning. Give -niter, or use -restore.": "continue" in command and not command.cleans,
        "-link-polarizations names one that -pol lacks.": (
            not set(command.get("link-polarizations", [])) <= set(command.polarisations)
        ),
        "-select-facets is only for -predict.": "select-facets" in command,
    }
    if found := [message for message, holds in faults.items() if holds]:
        raise InputError("\n".join(found))


def _copied(command: Command, flag: str, key: str, unit: str = "") -> Iterator[Setting]:
    """WSClean takes 0 for "not set" in all of these."""
    if value := command.get(flag):
        yield Setting(key, f"{value!r}{unit}" if unit else value, f"-{flag}")


def _absolute(name: str) -> str:
    if not (path := str(Path(name).absolute())).isprintable():
        raise InputError(f"{shown(path)} has characters that are not printable UTF-8. Rename it, or link to it.")
    return path


def _arcsec(angle: float) -> str:
    return f"{math.degrees(angle) * 3600:.15g}arcsec"


def _frequency_range(band: Band) -> list[str]:
    return [f"{band.channels[0] * (1 - _MARGIN):.4f}Hz", f"{band.channels[1] * (1 + _MARGIN):.4f}Hz"]


def _selection(command: Command, outputs: Outputs) -> Iterator[Setting]:
    yield Setting("ms", [_absolute(name) for name in command.sets])
    yield from _copied(command, "data-column", "data.column")
    yield Setting("data.field", command.get("field", 0), "-field")
    yield from _copied(command, "spws", "data.windows")
    if "channel-range" in command:
        yield Setting("data.frequency_range", _frequency_range(outputs.wide), "-channel-range")
    for flag in [flag for flag in command.given if flag in _ALTERNATE][-1:]:
        yield Setting("data.alternate", flag.partition("-")[0], f"-{flag}")
    yield from _copied(command, "minuvw-m", "data.baseline_min", "m")
    yield from _copied(command, "maxuvw-m", "data.baseline_max", "m")


def _image(width: int, height: int, cell: float, centre: tuple[float, ...] | None) -> Iterator[Setting]:
    yield Setting("image.size", [width, height])
    yield Setting("image.cell", _arcsec(cell))
    if centre:
        yield Setting("image.centre", [f"{math.degrees(angle)!r}deg" for angle in centre])


def _cell_ratio(command: Command, width: int) -> float:
    """WSClean's cells of weight density over ours. Its are those of the padded image, a multiple of 4 pixels wide."""
    padded = 4 * math.ceil(width * command.get("padding", 1.2) / 4)
    cells = max(1, math.floor(padded / command.get("super-weight", 1) + 0.5))
    return width / (cells + cells % 2)


def _weighting(command: Command, width: int) -> Iterator[Setting]:
    weight = command.get("weight", "uniform")
    scheme = weight if isinstance(weight, str) else weight[0]
    yield Setting("weighting.scheme", scheme, "-weight")
    if scheme == "briggs":
        yield Setting("weighting.robust", weight[1], "-weight")
    if scheme != "natural":
        if (level := command.get("weighting-rank-filter", 3)) >= 1:
            yield Setting("weighting.cap", level, "-weighting-rank-filter, on by default")
            yield from _copied(command, "weighting-rank-filter-size", "weighting.cap_window")
        yield Setting("weighting.super_uniform", _cell_ratio(command, width), "-super-weight over -padding")
        shared = "mf-weighting" in command or ("join-channels" in command and "no-mf-weighting" not in command)
        if not shared and command.get("channels-out", 1) > 1:
            yield Setting("weighting.per_band", True, "-no-mf-weighting, or no -join-channels")
    if taper := command.get("taper-gaussian"):
        yield Setting("weighting.taper", _arcsec(taper), "-taper-gaussian")
    least, rise = command.get("minuv-l", 0), command.get("taper-inner-tukey", 0)
    if least or rise:
        span = [f"{least!r}lambda", f"{least + rise!r}lambda"]
        yield Setting("weighting.tukey_inner", span, "-minuv-l, -taper-inner-tukey")
    if most := command.get("maxuv-l"):
        span = [f"{max(most - command.get('taper-tukey', 0), 0)!r}lambda", f"{most!r}lambda"]
        yield Setting("weighting.tukey_outer", span, "-maxuv-l, -taper-tukey")


def _jones(command: Command) -> Iterator[Setting]:
    if "apply-facet-solutions" in command:
        files, tables = command.get("apply-facet-solutions")
        entry = {"file": [_absolute(name) for name in files], "tables": tables}
        yield Setting("solutions", entry, "-apply-facet-solutions")
    if "facet-regions" in command and command.corrects:  # facets serve only to hold Jones terms
        yield Setting("facets.regions", _absolute(command.get("facet-regions")), "-facet-regions")
        if feather := command.get("feather-size"):
            yield Setting("facets.blend", round(feather / math.sqrt(3), 3), "the sigma of a ramp of -feather-size")
    if command.applies_beam:
        yield Setting("beam.model", "auto", "the telescope's")
        yield from _copied(command, "beam-mode", "beam.mode")
        update = "facet-beam-update" if "apply-facet-beam" in command else "beam-aterm-update"
        yield from _copied(command, update, "beam.time_step", "s")
        if "use-differential-lofar-beam" in command:
            yield Setting("beam.normalize", "centre", "-use-differential-lofar-beam")


def _gridder(command: Command) -> Iterator[Setting]:
    yield from _copied(command, "apply-time-frequency-smearing", "gridder.smearing")
    if accuracy := command.get("wgridder-accuracy"):
        yield Setting("gridder.accuracy", min(max(accuracy, 1e-5), 1e-2), "-wgridder-accuracy")


def _deconvolution(command: Command, outputs: Outputs) -> Iterator[Setting]:
    iterations, multiscale = min(command.get("niter"), 10**9), "multiscale" in command
    yield Setting("deconvolve.algorithm", "hmp" if multiscale else "hogbom", "-multiscale, or none")
    yield Setting("deconvolve.max_iterations", iterations, "-niter, but for each major cycle")
    cycles = min(command.get("nmiter", 12) or _MOST_CYCLES, iterations, _MOST_CYCLES)
    yield Setting("deconvolve.max_cycles", cycles, "-nmiter")
    if (major_gain := command.get("mgain", 1)) < 1:
        yield Setting("deconvolve.peak_factor", min(round(1 - major_gain, 12), 0.95), "1 - -mgain")
    yield from _copied(command, "multiscale-gain" if multiscale else "gain", "deconvolve.gain")
    units = {"abs-threshold": "Jy", "auto-threshold": "sigma"}
    if levels := [f"{command.get(flag)!r}{unit}" for flag, unit in units.items() if command.get(flag)]:
        yield Setting("deconvolve.threshold", levels, "-abs-threshold, -auto-threshold")
    if automatic := command.get("auto-mask"):
        yield Setting("deconvolve.mask_threshold", max(automatic, 1), "-auto-mask")
    if "fits-mask" in command:
        yield Setting("deconvolve.mask", _absolute(command.get("fits-mask")), "-fits-mask")
        yield from [Setting("deconvolve.mask_as_limit", True, "-auto-mask works inside it")] * bool(automatic)
    elif not automatic:
        yield Setting("deconvolve.mask", "none", "no -auto-mask")
    if multiscale and (scales := command.get("multiscale-scales")):
        widths = [round(_FWHM_PER_SCALE * scale, 2) for scale in scales]
        yield Setting("deconvolve.scales", widths, "-multiscale-scales, as full widths at half maximum")
    if "join-channels" in command:
        terms = command.get("fit-spectral-pol") or command.get("fit-spectral-log-pol") or len(outputs.bands)
        yield Setting("deconvolve.spectral_terms", min(terms, 256), "-fit-spectral-pol, or one a band")
    if len(outputs.stokes) > 1:
        linked = "".join(name for name in command.get("link-polarizations", []) if len(name) == 1)
        if linked:
            yield Setting("deconvolve.polarisations", "linked", "-link-polarizations")
            yield Setting("deconvolve.link", linked, "-link-polarizations")
        elif "join-polarizations" in command or "link-polarizations" in command:
            yield Setting("deconvolve.polarisations", "joined", "-join-polarizations")


def _restoring(command: Command) -> Iterator[Setting]:
    if beam := given_beam(command):
        angles = [_arcsec(beam[0]), _arcsec(beam[1]), f"{math.degrees(beam[2]):.15g}deg"]
        yield Setting("restore.beam", angles, "-beam-size, -beam-shape")
    else:
        yield from _copied(command, "circular-beam", "restore.circular_beam")
    if command.applies_beam:
        yield Setting("restore.min_response", command.get("primary-beam-limit", 0.005), "-primary-beam-limit")


def given_beam(command: Command) -> list[float] | None:
    """Two widths and an angle, in radians."""
    beam = command.get("beam-shape") or [*[command.get("beam-size", 0)] * 2, 0]
    return beam if beam[0] else None


def _resources(command: Command) -> Iterator[Setting]:
    limits = [command.get("abs-mem", 0) * 2**30, command.get("mem", 0) / 100 * granted_memory()]
    if any(limits):
        least = min(granted_memory(), *filter(None, limits))
        yield Setting("resources.memory", f"{least / 1e9:.3f}GB", "-abs-mem, -mem")
