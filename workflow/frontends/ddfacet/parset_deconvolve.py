"""A parset's deconvolution and outputs."""

import numpy as np

from facetflow.workflow.frontends.ddfacet.parset_state import Translation
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry

_ALGORITHMS = {"HMP": "hmp", "Hogbom": "hogbom", "SSD": "ssd"}
_STAND_INS = {"SSD2": "ssd", "SSD3": "ssd", "GAClean": "ssd", "WSCMS": "hmp", "WSCMS2": "hmp", "MSMF": "hmp"}
_LEAST_PEAK_FACTOR = 0.05
_CYCLES_FOR_DEPTH = 3


def translate_deconvolution(state: Translation) -> None:
    algorithm = "hmp"
    if mode := state.take("Deconv-Mode"):
        algorithm = state.choice(mode, _ALGORITHMS | _STAND_INS)
        changes = [] if mode.text.lower() == algorithm else [f"{algorithm} is the nearest algorithm"]
        if algorithm == "ssd":
            changes.append("islands are solved by least squares; deconvolve.solver: ga is the genetic algorithm")
        state.set(mode, "deconvolve.algorithm", algorithm, "; ".join(changes))
    _depth(state)
    _threshold(state)
    _mask(state, algorithm)
    if algorithm == "ssd":
        state.copy("GAClean-NSourceKin", "deconvolve.population", "")
        state.copy("GAClean-NMaxGen", "deconvolve.generations", "")
        state.drop_all("SSDClean-SSDSolvePars", "each pixel is always solved for its flux and spectrum")
        state.drop_all("(SSDClean|SSD2?|GAClean)-.*", "it tunes DDFacet's own island solver")
        state.drop_all("Deconv-(Gain|MaxMinorIter)", "it is for another algorithm")
    state.copy("Deconv-Gain", "deconvolve.gain", "")
    state.copy("Deconv-MaxMinorIter", "deconvolve.max_iterations", "", "it limits each minor cycle, not their sum")
    if algorithm == "hogbom":
        state.copy("Hogbom-PolyFitOrder", "deconvolve.spectral_terms", "", "the terms are not those of a polynomial")
    if algorithm == "hmp":
        _hmp(state)
        if peaks := state.take("HMP-PeakWeightImage"):
            state.lose(peaks, "peaks are weighted by the local noise; limit where they may lie with deconvolve.mask")
    state.drop_all(
        r"(HMP|Hogbom|SSDClean|SSD\d?|GAClean|WSCMS\d?|MORESANE|MultiSliceDeconv)-.*",
        "it is for another algorithm, or not needed",
    )


def _depth(state: Translation) -> None:
    factor = state.take("Deconv-PeakFactor")
    too_deep = factor is not None and 0 <= state.number(factor) < _LEAST_PEAK_FACTOR
    if cycles := state.take("Deconv-MaxMajorIter"):
        if too_deep and 0 < state.number(cycles) < _CYCLES_FOR_DEPTH:
            state.set(cycles, "deconvolve.max_cycles", _CYCLES_FOR_DEPTH, "more cycles make up for shallower ones")
        else:
            state.set(cycles, "deconvolve.max_cycles", state.number(cycles))
    if factor and too_deep:
        changed = "so deep a minor cycle fits sidelobes; auto goes as deep as the PSFs allow"
        state.set(factor, "deconvolve.peak_factor", "auto", changed)
    elif factor:
        state.set(factor, "deconvolve.peak_factor", state.number(factor))


def _threshold(state: Translation) -> None:
    """Of a flux and a multiple of the noise, the higher holds, here as in DDFacet."""
    levels: dict[Entry, str] = {}
    for name, unit in ("Deconv-FluxThreshold", "Jy"), ("Deconv-RMSFactor", "sigma"):
        if (entry := state.take(name)) and state.number(entry):
            levels[entry] = f"{state.number(entry)}{unit}"
            if unit == "sigma":
                changed = "it is a multiple of the local noise, and it also ends the run"
                state.changed.append(f"{entry.name} = {entry.text}: {changed}.")
        elif entry:
            state.drop(entry, "not set")
    if levels:
        (first, *others), values = levels, list(levels.values())
        state.set(first, "deconvolve.threshold", values if others else values[0], also=others)


def _mask(state: Translation, algorithm: str) -> None:
    external, switch = state.take("Mask-External", "Deconv-CleanMaskImage"), state.take("Mask-Auto")
    automatic = state.flag(switch) if switch else None
    if external and switch and automatic:
        state.set(external, "deconvolve.mask", ["auto", external.text], also=[switch])
    elif external:
        state.set(external, "deconvolve.mask", external.text)
        if switch:
            state.drop(switch, "not set")
    elif switch:
        changed = "ssd needs a mask for its islands" if algorithm == "ssd" and not automatic else ""
        state.set(switch, "deconvolve.mask", "auto" if automatic or changed else "none", changed)
    if not automatic and state.value("deconvolve.mask") not in (None, "auto"):
        state.drop_all("Mask-SigTh", "there is no automatic mask")
    state.copy("Mask-SigTh", "deconvolve.mask_threshold", "")


def _hmp(state: Translation) -> None:
    if scales := state.take("HMP-Scales"):
        state.set(scales, "deconvolve.scales", state.numbers(scales))
    if alpha := state.take("HMP-Alpha"):
        low, high, count = state.numbers(alpha, 3)
        if not isinstance(count, int) or not 1 <= count <= 32 or max(abs(low), abs(high)) > 10:
            raise state.error(alpha, "expected [least, most, count], with indices within 10 and at most 32 of them")
        state.set(alpha, "deconvolve.spectral_indices", np.linspace(low, high, count).round(6).tolist())
    if solver := state.take("HMP-SolverMode"):
        state.set(solver, "deconvolve.fit", state.choice(solver, {"PI": "least_squares", "NNLS": "nnls"}))


def translate_outputs(state: Translation) -> None:
    """After deconvolution, which a dirty run overrules."""
    state.copy("Output-Name", "output", changed="it names a folder, with the images in images/")
    if mode := state.take("Output-Mode"):
        if mode.text.lower() in ("dirty", "psf", "dirty+psf"):
            state.set(mode, "deconvolve.max_cycles", 0)
        elif mode.text.lower() == "clean":
            state.drop(mode, "it is the default here")
        else:
            state.lose(mode, "`facetflow run` images and deconvolves; `facetflow predict` predicts")
    if beam := state.take("Output-RestoringBeam"):
        sizes = state.numbers(beam, 1, 3)
        major, minor, angle = sizes if len(sizes) == 3 else [*sizes, *sizes, 0]
        state.set(beam, "restore.beam", [f"{major}arcsec", f"{minor}arcsec", f"{angle}deg"])
    if cubes := state.take("Output-Cubes"):
        state.set(cubes, "restore.bands", True, "each band gets files of its own, in images/bands/")
    state.drop_all("Output-(Images|Also)", "every image is always written")
    if column := state.take("Predict-ColName"):
        state.lose(column, f"imaging never writes to the MS; afterwards run `facetflow predict --column {column.text}`")
    if state.value("deconvolve.max_cycles") == 0 and (model := state.take("Predict-InitDicoModel")):
        state.lose(model, "with no major cycle, no model is subtracted")
    state.copy("Predict-InitDicoModel", "deconvolve.initial_model")
    if image := state.take("Predict-FromImage"):
        state.lose(image, "give it to `facetflow predict --model`")
