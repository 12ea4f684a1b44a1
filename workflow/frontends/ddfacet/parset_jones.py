"""A parset's solutions, beam and facets."""

import re
from typing import Any

from facetflow.workflow.frontends.ddfacet.parset_state import Translation
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry
from facetflow.workflow.settings.config_text import Setting

_BOTH = frozenset("AP")
_PARTS = {word: frozenset(word) for word in ("AP", "PA", "P", "A")}
_FITS_ONLY = "Beam-(FITS.*|FeedAngle|ApplyPJones|FlipVisibilityHands|RotationDirection|PointingCentre)"


def translate_solutions(state: Translation) -> None:
    if not (listed := state.take("DDESolutions-DDSols")):
        state.drop_all("DDESolutions-.*", "there are no solutions")
        return
    names, folder = listed.items, state.take("DDESolutions-SolsDir")
    modes = [entry for entry in (_gridding_mode(state), state.take("DDESolutions-JonesNormList")) if entry]
    letters = [_letters(state, mode, len(names)) for mode in modes]
    if len(names) > 1:
        state.changed.append(f"{listed.name} = {listed.text}: reversed, as DDFacet multiplies later sets on the left.")
    used = []
    for index, name in reversed(list(enumerate(names))):
        values, changed = _solution(name)
        also = [mode for mode, own in zip(modes, letters) if own[index] != _BOTH]
        if "+" in values.get("solset", ""):
            state.lose(listed, f"solution sets cannot be joined, so only the first is used of {values['solset']}")
            values["solset"] = values["solset"].partition("+")[0]
        if not (kept := _BOTH.intersection(*(own[index] for own in letters))):
            state.changed.append(f"{listed.name}: {name} is left out, as neither its amplitudes nor phases are used.")
        else:
            values |= {} if kept == _BOTH else {"apply": "phase" if "P" in kept else "amplitude"}
            if folder and not re.search(r"\.h5|\.npz", name):
                values["folder"] = folder.text
                also.append(folder)
            state.set(listed, "solutions", values, changed, also)
        used += also
    if folder and folder not in used:
        state.drop(folder, "the solutions are given by path")
    for mode in modes:
        if mode not in used:
            state.drop(mode, "it is the default here")


def _gridding_mode(state: Translation) -> Entry | None:
    """DDFacet may image with one part of the gains and predict with another. Its default for each is AP."""
    imaging, predicting = state.take("DDESolutions-DDModeGrid"), state.take("DDESolutions-DDModeDeGrid")
    if not (mode := imaging or predicting):
        return None
    first, second = ([set(item.upper()) for item in one.items] if one else [_BOTH] for one in (imaging, predicting))
    if first != second:
        state.lose(predicting or mode, f"imaging and prediction use the same gains here, those of {mode.name}")
    elif imaging and predicting:
        state.drop(predicting, f"{imaging.name} says the same")
    return mode


def _letters(state: Translation, mode: Entry, count: int) -> list[frozenset[str]]:
    """For each set of solutions, which of amplitude (A) and phase (P) the option keeps."""
    if len(mode.items) not in (1, count):
        raise state.error(mode, "expected one mode, or one for each set of solutions")
    return [state.choice(mode, _PARTS, item) for item in mode.items] * (count // len(mode.items))


def _solution(name: str) -> tuple[dict[str, Any], str]:
    """The keys of one entry of `solutions`, and what differs from DDFacet's reading of it."""
    if ".h5" not in name:
        return {"file": name}, ""
    match = re.fullmatch(r"(.*\.h5[^:]*):([^/]+)/(.+)", name)
    values = {"file": match[1], "solset": match[2], "tables": match[3].split("+")} if match else {"file": name}
    changes = [] if match else ["every gain table of the file is used, not only tec000"]
    if not match or "tec" in match[3]:
        changes.append("TEC is read in TECU, as DP3 writes it, where DDFacet reads thousandths")
    if re.search(r"[*?]", name):
        changes.append("a glob is not expanded, so list one file for each MS in its place")
    return values, "; ".join(changes)


def translate_beam(state: Translation) -> None:
    entry = state.take("Beam-Model")
    model = state.choice(entry, {"LOFAR": "lofar", "FITS": "fits"}) if entry else None
    if not entry:
        state.drop_all("Beam-.*", "there is no beam")
        return
    state.set(entry, "beam.model", model)
    if centred := state.take("Beam-CenterNorm"):
        if state.flag(centred):
            state.set(centred, "beam.normalize", "centre")
        elif model == "lofar" and not _has_killms_solutions(state):
            state.set(centred, "beam.normalize", "auto", "a beam that the column marks as applied is not applied again")
        else:
            state.set(centred, "beam.normalize", "none")
    state.drop_all("Beam-Smooth.*", "the smooth beam is always used")
    state.drop_all("Beam-NBand", "the beam is sampled finely in frequency; see beam.frequency_step")
    if (place := state.take("Beam-At")) and place.text.lower() != "facet" and state.value("solutions"):
        state.lose(place, "the beam is taken at each facet, and not once for each direction of the solutions")
    elif place:
        state.drop(place, "the beam is always taken at each facet")
    if (minutes := state.take("Beam-DtBeamMin")) and state.number(minutes) > 0:
        changed = "the beam is taken again when this time or the angle has passed, not both" if model == "fits" else ""
        state.set(minutes, "beam.time_step", f"{state.number(minutes)}min", changed)
    elif minutes:
        state.drop(minutes, "not set")
    if model == "fits":
        state.drop_all("Beam-(LOFARBeamMode|PhasedArrayMode)", "it is for the other beam model")
        _fits_beam(state)
        return
    state.drop_all(_FITS_ONLY, "it is for the other beam model")
    if mode := state.take("Beam-PhasedArrayMode", "Beam-LOFARBeamMode"):
        state.set(mode, "beam.mode", state.choice(mode, {"A": "array_factor", "AE": "full", "E": "element"}))


def _has_killms_solutions(state: Translation) -> bool:
    return any(".h5" not in setting.value["file"] for setting in state.settings if setting.key == "solutions")


def _fits_beam(state: Translation) -> None:
    if files := state.take("Beam-FITSFile"):
        state.set(files, "beam.files", files.items if len(files.items) > 1 else files.items[0])
    else:
        state.settings.append(Setting("beam.files", "beam_$(corr)_$(reim).fits", "DDFacet's default"))
    if (step := state.take("Beam-FITSParAngleIncDeg")) and state.number(step) > 0:
        state.set(step, "beam.angle_step", f"{state.number(step)}deg")
    elif step:
        state.drop(step, "not set")
    state.copy("Beam-FITSLAxis", "beam.l_axis")
    state.copy("Beam-FITSMAxis", "beam.m_axis")
    if feeds := state.take("Beam-FITSFeed"):
        state.set(feeds, "beam.feeds", state.choice(feeds, {"xy": "linear", "rl": "circular"}))
    switches = {"FITSFeedSwap": "swap_feeds", "ApplyPJones": "feed_rotation", "FlipVisibilityHands": "flip_hands"}
    for name, key in switches.items():
        if switch := state.take(f"Beam-{name}"):
            state.set(switch, f"beam.{key}", state.flag(switch))
    if feeds and state.value("beam.feed_rotation"):
        state.changed.append(f"{feeds.name}: the polarisation is turned in the basis of the data's own feeds.")
    _rotation(state)
    _pointing(state)


def _rotation(state: Translation) -> None:
    frame = state.take("Beam-FITSFrame")
    if frame and not state.choice(frame, {"altaz": True, "altazgeo": True, "equatorial": False}):
        state.drop_all("Beam-RotationDirection", "the pattern does not turn")
        if not state.value("beam.feed_rotation"):
            state.drop_all("Beam-FeedAngle", "DDFacet does not turn an equatorial pattern by it")
        state.copy("Beam-FeedAngle", "beam.feed_angle", "deg")
        state.set(frame, "beam.rotation", "none" if state.value("beam.feed_angle") in (None, "0deg") else "equatorial")
        return
    if frame:
        state.drop(frame, "it is the default here")
    state.copy("Beam-FeedAngle", "beam.feed_angle", "deg")
    if sense := state.take("Beam-RotationDirection"):
        state.set(sense, "beam.rotation", state.choice(sense, {"North2East": "parallactic", "North2West": "reversed"}))


def _pointing(state: Translation) -> None:
    if not (pointing := state.take("Beam-PointingCentre")):
        return
    if pointing.text.lower() == "phasedir":
        state.drop(pointing, "it is the default here")
    elif len(pointing.items) == 3 and pointing.items[0].upper() == "J2000":
        state.set(pointing, "beam.pointing", pointing.items[1:])
    else:
        raise state.error(pointing, "expected PhaseDir, or a position such as J2000,10h00m00s,50d00m00s")


def translate_facets(state: Translation, keeps_facets: bool) -> None:
    """After the solutions and the beam, which decide what facets are for."""
    if (nodes := state.left.get("facets-catnodes")) and nodes.text in ("Single", "FieldBased"):
        state.lose(state.left.pop("facets-catnodes"), "name a file of directions, or leave it out")
    state.copy("Facets-CatNodes", "facets.directions")
    if state.value("solutions") or state.value("facets.directions"):
        state.drop_all("Facets-NFacets", "the facets follow the directions, as they do in DDFacet")
    if not (state.value("beam.model") or keeps_facets):
        state.drop_all("Facets-(NFacets|DiamMax)", "with no beam, smaller facets gain nothing; the gridder cuts tiles")
    state.copy("Facets-NFacets", "facets.grid", "")
    if (largest := state.take("Facets-DiamMax")) and state.number(largest) < 180:
        state.set(largest, "facets.max_size", f"{state.number(largest)}deg")
    elif largest:
        state.drop(largest, "not set")
    state.drop_all("Facets-DiamMin", "small facets are not merged, so each pixel keeps its nearest direction")
    state.drop_all("Facets-MixingWidth", "sharp edges keep each source with its own gains; facets.blend would blend")
