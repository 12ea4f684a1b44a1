"""A DDFacet parset as a config, with an account of every option that does not carry over as it is."""

import re
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.parset_deconvolve import translate_deconvolution, translate_outputs
from facetflow.workflow.frontends.ddfacet.parset_jones import translate_beam, translate_facets, translate_solutions
from facetflow.workflow.frontends.ddfacet.parset_rest import account_for_the_rest
from facetflow.workflow.frontends.ddfacet.parset_state import Translation
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry, read_parset
from facetflow.workflow.settings.config_text import Setting, comment, config_lines


def translate_parset(path: Path) -> str:
    state = Translation(read_parset(path), path)
    if "visdata-msname" in state.left:
        raise InputError(f"{path} is a parset of killMS. Give DDFacet's, or name killMS's solutions under `solutions`.")
    translate(state)
    for note in dict.fromkeys(state.lost):
        log.warn(f"{path}: not translated, though it shapes the result: {note}")
    return config_text(state, f"Translated from {path}. What that does not set has facetflow's default, not DDFacet's.")


def translate(state: Translation, keeps_facets: bool = False) -> None:
    """With `keeps_facets`, the image is cut as asked even where that changes no pixel."""
    _data(state)
    _selection(state)
    _image(state)
    translate_solutions(state)
    translate_beam(state)
    translate_facets(state, keeps_facets)
    translate_deconvolution(state)
    translate_outputs(state)
    account_for_the_rest(state)


def config_text(state: Translation, heading: str) -> str:
    lines = [*comment(heading), *config_lines(state.settings)]
    dropped = [f"{', '.join(names)}: {reason}." for reason, names in state.dropped.items()]
    accounts = {"Changed": state.changed, "Dropped, though they shape the result": state.lost, "Dropped": dropped}
    for title, notes in accounts.items():
        if notes:
            lines += [
                "",
                f"# {title}:",
                *(line for note in dict.fromkeys(notes) for line in comment(f"- {note}", "  ")),
            ]
    return "\n".join([*lines, ""])


def _data(state: Translation) -> None:
    for name, key in ("Selection-Field", "data.field"), ("Selection-DDID", "data.windows"):
        if entry := state.take(name):
            _select(state, entry, key, entry.text)
    if sets := state.take("Data-MS"):
        parts = [re.split(r"//(?=[DF][\d*])", item) for item in sets.items]
        names = [name for name, *_ in parts]
        state.set(sets, "ms", names[0] if len(names) == 1 else names)
        if any(suffixes != parts[0][1:] for _, *suffixes in parts):
            state.lose(sets, "all sets share one selection, so the //D and //F of the first are used")
        for suffix in parts[0][1:]:
            _select(state, sets, "data.field" if suffix[0] == "F" else "data.windows", suffix[1:])
    else:
        state.settings.append(Setting("ms", "obs.ms", "the parset names no Measurement Set: put yours here"))
    state.copy("Data-ColName", "data.column")
    weights = state.left.get("weight-colname")
    if weights and not weights.text:
        state.set(state.left.pop("weight-colname"), "data.weight_column", "none")
    elif weights and weights.text == "WEIGHT_SPECTRUM":
        state.set(state.left.pop("weight-colname"), "data.weight_column", "auto", "WEIGHT is used where that is absent")
    state.copy("Weight-ColName", "data.weight_column")
    if mode := state.take("Weight-Mode"):
        schemes = {"Natural": "natural", "Uniform": "uniform", "Briggs": "briggs", "Robust": "briggs"}
        state.set(mode, "weighting.scheme", state.choice(mode, schemes))
    if state.value("weighting.scheme") not in (None, "briggs"):
        state.drop_all("Weight-Robust", "it is for Briggs weights")
    state.copy("Weight-Robust", "weighting.robust", "")
    if shared := state.take("Weight-MFS"):
        state.set(shared, "weighting.per_band", not state.flag(shared))


def _select(state: Translation, entry: Entry, key: str, text: str) -> None:
    """Fields or windows: *, a number, first~last or first:beyond."""
    match = re.fullmatch(r"(\d{1,9})(?:([~:])(\d{1,9}))?|\*", text.removeprefix("D").removeprefix("F"))
    if not match:
        raise state.error(entry, "expected *, a number or a range such as 0~15")
    if not match[1]:
        state.set(entry, key, "auto" if key == "data.field" else "all")
        return
    first, last = int(match[1]), int(match[3] or match[1]) - (match[2] == ":")
    if key == "data.field":
        state.set(entry, key, first, "one field is imaged, the first of these" if last > first else "")
    else:
        changed = "DATA_DESC_IDs are taken as spectral windows, which they are in most sets"
        state.set(entry, key, first if first == last else f"{first}-{last}", changed)


def _selection(state: Translation) -> None:
    if limits := state.take("Selection-UVRangeKm"):
        shortest, longest = state.numbers(limits, 2)
        if shortest:
            state.set(limits, "data.uv_min", f"{shortest}km")
        state.set(limits, "data.uv_max", f"{longest}km")
    if (w_limit := state.take("CF-wmax")) and state.number(w_limit):
        state.set(w_limit, "data.w_max", f"{state.number(w_limit)}m")
    elif w_limit:
        state.drop(w_limit, "not set")
    start, end = state.take("Selection-ChanStart"), state.take("Selection-ChanEnd")
    first, beyond = state.number(start) if start else 0, state.number(end) if end else -1
    if (source := end if beyond != -1 else start) and (first, beyond) != (0, -1):
        state.set(source, "data.channels", f"{first}-{999999 if beyond == -1 else beyond - 1}")
    for entry in filter(None, (start, end)):
        if (first, beyond) == (0, -1) or entry is not source:
            state.drop(entry, "not set" if (first, beyond) == (0, -1) else "it is part of data.channels")
    if times := state.take("Selection-TimeRange"):
        hours = all(re.fullmatch(r"[\d.]+", item) for item in times.items)
        state.set(times, "data.time_range", [f"{item}h" if hours else item for item in times.items])
    elif minutes := state.take("Selection-TimeRangeFromStartMin"):
        state.set(minutes, "data.time_range", [f"{value}min" for value in state.numbers(minutes, 2)])
    if antennas := state.take("Selection-FlagAnts"):
        state.set(antennas, "data.exclude_antennas", [f"*{name}*" for name in antennas.items])


def _image(state: Translation) -> None:
    if size := state.take("Image-NPix"):
        sides = state.numbers(size, 1, 2)
        is_odd = all(side % 2 for side in sides)
        changed = "" if is_odd else "the image has exactly this size, where DDFacet takes a nearby odd one"
        state.set(size, "image.size", sides[0] if len(sides) == 1 else sides, changed)
    state.copy("Image-Cell", "image.cell", "arcsec")
    for key, default in ("image.size", 5000), ("image.cell", "5arcsec"):
        if not state.value(key):
            state.settings.append(Setting(key, default, "DDFacet's default, as the parset has none"))
    if centre := state.take("Image-PhaseCenterRADEC"):
        if centre.text.lower() == "align":
            state.drop(centre, "it is the default here")
        else:
            state.set(centre, "image.centre", centre.items)
    state.copy("Freq-NBand", "image.bands", "")
    state.copy("RIME-PolMode", "image.stokes")
    if smearing := state.take("RIME-DecorrMode"):
        both = state.choice(smearing, {"FT": True, "TF": True, "F": False, "T": False})
        state.set(smearing, "gridder.smearing", True, "" if both else "both time and bandwidth smearing are modelled")
    if thinning := state.take("Comp-Sparsification"):
        if any(factors := state.numbers(thinning)):
            state.set(thinning, "gridder.sparsify", [factor or 1 for factor in factors])
        else:
            state.drop(thinning, "not set")
