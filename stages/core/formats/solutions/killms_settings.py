"""The beam that killMS solved with. Its gains are relative to that beam, and hold only with the same one.

killMS leaves its settings beside the solutions: killMS.NAME.sols.parset for killMS.NAME.sols.npz.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.parsing.text import read_text
from facetflow.stages.core.runtime import log

_TRUE = ("1", "true")
_UNSET = ("", "none", "[]", "['']", "''")
_SWITCHES = {"ApplyPJones": "feed_rotation", "FlipVisibilityHands": "flip_hands", "FITSFeedSwap": "swap_feeds"}


def settings_file(solutions: Path) -> Path | None:
    path = solutions.with_suffix(".parset")
    return path if solutions.suffix == ".npz" and path.is_file() else None


def beam_as_solved(beam: BeamOptions, tables: Sequence[Table]) -> BeamOptions:
    """`beam`, with `normalize: auto` settled as killMS had it. Whatever else differs gets a warning."""
    asked = beam.normalize
    for table in (table for table in tables if table.kind == "gain"):
        settings = _read_settings(table.path)
        if len(tables) == 1 and (earlier := settings.get("PreApplySols", "")).lower() not in _UNSET:
            log.warn(f"{table.path} was solved on top of {earlier} (killMS's PreApplySols). Add those to `solutions`.")
        if not table.solved_with_beam:
            continue
        if beam.model == "none":
            log.warn(f"{table.path} was solved with a beam model, and holds only with that. Set `beam` to match.")
            continue
        solved = "centre" if settings.get("CenterNorm", "1").lower() in _TRUE else "none"
        if asked == "auto" and beam.normalize == "auto":
            beam = replace(beam, normalize=solved)
            log.note(beam_normalized_as_killms=solved)
        if asked == "auto" and "CenterNorm" not in settings:
            log.warn(
                f"{table.path} was solved with a beam, and killMS's parset is not beside it to say how. The beam is "
                "normalised at the centre, as by killMS's default CenterNorm. Set beam.normalize to confirm or change."
            )
        if differences := list(_differences(settings, beam, solved)):
            log.warn(
                f"{table.path} was solved with another beam than this run's, says killMS's parset beside it. "
                f"To match it, set {', '.join(differences)}."
            )
    return beam


def _read_settings(solutions: Path) -> dict[str, str]:
    if not (path := settings_file(solutions)):
        return {}
    lines = (line.partition("#")[0].partition("=") for line in read_text(path, "killMS parset").splitlines())
    return {name.strip(): value.strip() for name, equals, value in lines if equals}


def _differences(settings: Mapping[str, str], beam: BeamOptions, normalize: str) -> Iterator[str]:
    """Each key of `beam` that is not as in killMS's settings, with the value that would be."""
    model = settings.get("BeamModel", beam.model).lower()
    solved: dict[str, object] = {"normalize": normalize} if "CenterNorm" in settings else {}
    if model != beam.model:
        solved["model"] = model
    elif model == "lofar":
        if mode := settings.get("PhasedArrayMode") or settings.get("LOFARBeamMode"):
            solved["mode"] = {"A": "array_factor", "E": "element"}.get(mode.upper(), "full")
    else:
        solved |= {key: settings[name].lower() in _TRUE for name, key in _SWITCHES.items() if name in settings}
        solved |= {f"{axis.lower()}_axis": settings[name] for axis in "LM" if (name := f"FITS{axis}Axis") in settings}
        angle = settings.get("FeedAngle", "")
        if re.fullmatch(r"[-+]?\d+\.?\d*", angle) and not math.isclose(math.radians(float(angle)), beam.feed_angle):
            yield f"beam.feed_angle: {angle}deg"
    for key, value in solved.items():
        if str(getattr(beam, key)).lower() != str(value).lower():
            yield f"beam.{key}: {str(value).lower() if isinstance(value, bool) else value}"
