"""A parset's solutions, beam and facets."""

import re
from typing import Any

from facetflow.workflow.frontends.ddfacet.parset_state import Translation
from facetflow.workflow.settings.config_text import Setting

_PARTS = {"AP": "both", "PA": "both", "P": "phase", "A": "amplitude"}
_FITS_ONLY = "Beam-(FITS.*|FeedAngle|ApplyPJones|FlipVisibilityHands|RotationDirection|PointingCentre)"


def translate_solutions(state: Translation) -> None:
    if not (listed := state.take("DDESolutions-DDSols")):
        state.drop_all("DDESolutions-.*", "there are no solutions")
        return
    folder = state.take("DDESolutions-SolsDir")
    imaging, predicting = state.take("DDESolutions-DDModeGrid"), state.take("DDESolutions-DDModeDeGrid")
    if imaging and predicting and imaging.text.upper() != predicting.text.upper():
        state.lose(predicting, f"imaging and prediction use the same gains, those of {imaging.name}")
    elif imaging and predicting:
        state.drop(predicting, f"{imaging.name} says the same")
    mode = imaging or predicting
    parts = [state.choice(mode, _PARTS, item) for item in mode.items] if mode else ["both"]
    if mode and len(parts) not in (1, len(listed.items)):
        raise state.error(mode, "expected one mode, or one for each set of solutions")
    for index, name in enumerate(listed.items):
        values, changed = _solution(name)
        also = []
        if folder and not re.search(r"\.h5|\.npz", name):
            values["folder"] = folder.text
            also.append(folder)
        if mode and (part := parts[index % len(parts)]) != "both":
            values["apply"] = part
            also.append(mode)
        state.set(listed, "solutions", values, changed, also)
    if folder and not any("folder" in setting.value for setting in state.settings if setting.key == "solutions"):
        state.drop(folder, "the solutions are given by path")
    if mode and set(parts) == {"both"}:
        state.drop(mode, "it is the default here")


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
        elif model == "lofar":
            state.set(centred, "beam.normalize", "auto", "a beam that the column marks as applied is not applied again")
        else:
            state.set(centred, "beam.normalize", "none")
    state.drop_all("Beam-Smooth.*", "the smooth beam is always used")
    state.drop_all("Beam-NBand", "the beam is sampled finely in frequency; see beam.frequency_step")
    state.drop_all("Beam-At", "the beam is always taken at each facet")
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
    state.copy("Beam-FeedAngle", "beam.feed_angle", "deg")
    if feeds := state.take("Beam-FITSFeed"):
        state.set(feeds, "beam.feeds", state.choice(feeds, {"xy": "linear", "rl": "circular"}))
    switches = {"FITSFeedSwap": "swap_feeds", "ApplyPJones": "feed_rotation", "FlipVisibilityHands": "flip_hands"}
    for name, key in switches.items():
        if switch := state.take(f"Beam-{name}"):
            state.set(switch, f"beam.{key}", state.flag(switch))
    if sense := state.take("Beam-RotationDirection"):
        state.set(sense, "beam.rotation", state.choice(sense, {"North2East": "parallactic", "North2West": "reversed"}))
    if frame := state.take("Beam-FITSFrame"):
        if state.choice(frame, {"altaz": True, "altazgeo": True, "equatorial": False}):
            state.drop(frame, "it is the default here")
        else:
            state.set(frame, "beam.rotation", "none")


def translate_facets(state: Translation) -> None:
    """After the solutions and the beam, which decide what facets are for."""
    state.copy("Facets-CatNodes", "facets.directions")
    if state.value("solutions") or state.value("facets.directions"):
        state.drop_all("Facets-NFacets", "the facets follow the directions, as they do in DDFacet")
    if not state.value("beam.model"):
        state.drop_all("Facets-(NFacets|DiamMax)", "with no beam, smaller facets gain nothing; the gridder cuts tiles")
    state.copy("Facets-NFacets", "facets.grid", "")
    if (largest := state.take("Facets-DiamMax")) and state.number(largest) < 180:
        state.set(largest, "facets.max_size", f"{state.number(largest)}deg")
    elif largest:
        state.drop(largest, "not set")
    state.drop_all("Facets-DiamMin", "small facets are not merged, so each pixel keeps its nearest direction")
    state.drop_all("Facets-MixingWidth", "sharp edges keep each source with its own gains; facets.blend would blend")
