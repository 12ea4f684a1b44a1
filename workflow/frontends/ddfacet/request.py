"""What a call of DDF.py asks for: a config, through the parset translator, and the files to deliver."""

import re
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.command_line import CommandLine
from facetflow.workflow.frontends.ddfacet.parset import translate
from facetflow.workflow.frontends.ddfacet.parset_state import Translation
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry
from facetflow.workflow.settings.config_text import Setting

_MODES = {mode: mode for mode in ("Clean", "Dirty", "PSF", "Dirty+PSF", "Predict", "RestoreAndShift")}
# We cannot follow these, but the image still means what was asked for.
_TOLERATED = ("Deconv-CycleFactor", "Deconv-PrevPeakFactor", "HMP-PeakWeightImage", "Beam-At")
_DECONVOLUTION = r"(Deconv|Mask|HMP|Hogbom|GAClean)-.*"
_IMAGING = r"Weight-.*|Data-ColName|Output-(RestoringBeam|Cubes|StokesResidues)|RIME-PolMode|Freq-.*|Comp-.*"
# DDFacet takes the nearest of these for the side of an image.
_SIDES = sorted(
    side
    for threes, fives, sevens, last in product(range(12), range(8), range(7), (1, 11, 13))
    if 64 < (side := 3**threes * 5**fives * 7**sevens * last) < 200_000
)
# Options that go into the DicoModel's form, with the greatest value of each.
_COUNTS = {"Freq-NBand": 100_000, "Hogbom-PolyFitOrder": 32, "SSD2-PolyFreqOrder": 32, "HMP-NTheta": 32}


@dataclass(frozen=True)
class Square:
    """The central pixels that a prediction leaves out, or keeps to."""

    side: int
    is_kept: bool


@dataclass(frozen=True)
class Request:
    mode: str
    name: str  # the start of every file's name
    entries: dict[str, Entry]  # as they were given
    translation: Translation
    cleans: bool
    model: str | None  # to start from or to predict
    column: str | None  # for the prediction
    may_overwrite: bool
    square: Square | None
    shifts: Path | None
    images: str  # DDFacet's letters
    cubes: str
    cores: int


def read_request(line: CommandLine) -> Request:
    """The options that say what to do are dealt with here; the translator gets the others."""
    state = Translation(line.entries, line.parset)
    mode = state.choice(state.left.pop("output-mode"), _MODES)
    model, column, overwrite, square, picture, shifts, cores = (
        state.take(name)
        for name in (
            *(f"Predict-{option}" for option in ("InitDicoModel", "ColName", "Overwrite", "MaskSquare", "FromImage")),
            *("Output-ShiftFacetsFile", "Parallel-NCPU"),
        )
    )
    model = None if mode == "PSF" else (picture or model) if mode == "Predict" else model
    if mode == "Predict" and not (model and column):
        raise InputError("Output-Mode=Predict needs Predict-ColName, and Predict-InitDicoModel or Predict-FromImage.")
    if mode == "RestoreAndShift" and not (model and shifts):
        raise InputError("Output-Mode=RestoreAndShift needs Predict-InitDicoModel and Output-ShiftFacetsFile.")
    if not line.entries["data-ms"].items:
        raise InputError("no Measurement Set is named. Give --Data-MS, or see --help.")
    cleans = mode == "Clean" and state.number(line.entries["deconv-maxmajoriter"]) != 0
    _check_model_form(state)
    size = line.entries["image-npix"]
    state.left["image-npix"] = replace(
        size, text=",".join(str(_side(state, size, n)) for n in state.numbers(size, 1, 2))
    )
    if not cleans:
        state.drop_all(_DECONVOLUTION, "nothing is deconvolved")
    if mode == "Predict":
        state.drop_all(_IMAGING, "nothing is imaged")
    if mode == "RestoreAndShift":
        state.drop_all("Output-Cubes", "only the wide band is shifted")
    translate(state, keeps_facets=mode == "RestoreAndShift")
    _refuse_the_lost(state)
    if mode != "Predict":
        state.settings += _deconvolution(model, cleans)
    return Request(
        mode=mode,
        name=_base_name(line, state, model),
        entries=line.entries,
        translation=state,
        cleans=cleans,
        model=model.text if model else None,
        column=column.text if column and mode != "RestoreAndShift" and (model or cleans) else None,
        may_overwrite=bool(overwrite and state.flag(overwrite)),
        square=_square(state, square) if square and mode == "Predict" else None,
        shifts=Path(shifts.text) if shifts and mode == "RestoreAndShift" else None,
        images=_letters(line.entries["output-images"]) + _letters(line.entries["output-also"]),
        cubes=_letters(line.entries["output-cubes"]),
        cores=_whole(state, cores, 0, 100_000) if cores else 0,
    )


def _side(state: Translation, entry: Entry, pixels: float) -> int:
    if not 1 <= pixels <= _SIDES[-1]:
        raise state.error(entry, f"a side has from 1 to {_SIDES[-1]} pixels")
    return min(_SIDES, key=lambda side: abs(side - round(pixels)))


def _whole(state: Translation, entry: Entry, least: int, most: int) -> int:
    if not (re.fullmatch(r"\d{1,9}", entry.text, re.ASCII) and least <= int(entry.text) <= most):
        raise state.error(entry, f"expected a whole number from {least} to {most}")
    return int(entry.text)


def _check_model_form(state: Translation) -> None:
    for name, most in _COUNTS.items():
        _whole(state, state.left[name.lower()], 1, most)
    for name in "hmp-scales", "hmp-ratios":
        if len(state.numbers(state.left[name])) > 16:
            raise state.error(state.left[name], "there may be at most 16")
    for name in "deconv-mode", "hmp-alpha", "image-cell", "output-name":
        if not state.left[name].items:
            raise state.error(state.left[name], "it needs a value")


def _refuse_the_lost(state: Translation) -> None:
    if refused := [note for note in dict.fromkeys(state.lost) if not note.startswith(_TOLERATED)]:
        raise InputError(
            "\n".join(["facetflow cannot honour these options, and they would change the result:", *refused])
        )
    for note in state.lost:
        log.warn(f"not followed: {note}")


def _deconvolution(model: Entry | None, cleans: bool) -> list[Setting]:
    start = [Setting("deconvolve.initial_model", model.text, model.name)] if model else []
    if cleans:
        return start
    if not model:
        return [Setting("deconvolve.max_cycles", 0, "Output-Mode, Deconv-MaxMajorIter")]
    why = "the model is subtracted and restored, and nothing is added to it"
    return [*start, Setting("deconvolve.max_cycles", 1, why), Setting("deconvolve.threshold", "1e15Jy", why)]


def _base_name(line: CommandLine, state: Translation, model: Entry | None) -> str:
    """As in DDFacet, neither the model nor the parset that is read is replaced unasked."""
    name, clobber = line.entries["output-name"].text, line.entries["output-clobber"]
    if line.parset and _same_file(f"{name}.parset", line.parset) and not (clobber.text and state.flag(clobber)):
        raise InputError(f"{line.parset} would be replaced. Choose another Output-Name, or give --Output-Clobber=1.")
    return f"{name}.continue" if model and _same_file(f"{name}.DicoModel", Path(model.text)) else name


def _same_file(name: str, other: Path) -> bool:
    try:
        return other.samefile(name)
    except OSError:
        return False


def _square(state: Translation, entry: Entry) -> Square:
    is_kept, side = state.numbers(entry, 2)
    if is_kept not in (0, 1):
        raise state.error(entry, "expected [0,N] to leave out the central N pixels a side, or [1,N] to keep to them")
    return Square(_side(state, entry, side), bool(is_kept))


def _letters(entry: Entry) -> str:
    return "AaCcDdFfIikMmNPpRrSsx" if entry.text.lower() == "all" else entry.text
