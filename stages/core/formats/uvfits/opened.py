"""Opens a UVFITS file, and says what in it could change the image but is not acted on."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.formats.uvfits.antennas import Antennas
from facetflow.stages.core.formats.uvfits.file import UvfitsFile
from facetflow.stages.core.formats.uvfits.rows import MainTable
from facetflow.stages.core.formats.uvfits.sources import Sources
from facetflow.stages.core.formats.uvfits.tables import PlainTable
from facetflow.stages.core.formats.uvfits.windows import Windows

_CALIBRATION = {
    "SN": "solutions",
    "CL": "gains",
    "BP": "bandpasses",
    "BL": "baseline corrections",
    "PD": "leakages",
    "FG": "flags",
}
_SAME_FREQUENCY = 1e-7  # as a fraction


@dataclass(frozen=True)
class OpenedUvfits:
    main: MainTable
    subtables: dict[str, PlainTable]
    warnings: list[str]


def open_uvfits(path: Path) -> OpenedUvfits:
    file = UvfitsFile(path)
    _require_parameters(file)
    try:
        antennas, sources = Antennas(file), Sources(file)
        windows = Windows(file, sources.frequency_offsets)
        warnings = [*sources.warnings, *_on_tables(file)]
    except KeyError as error:
        raise file.damaged(f"a table lacks the column {error}") from None
    except (ValueError, TypeError, IndexError) as error:
        raise file.damaged(f"its tables do not fit its header: {error}") from None
    telescope = str(file.header.get("TELESCOP") or file.tables("AN")[0].header.get("ARRNAM", "")).strip()
    subtables = {"ANTENNA": antennas.table, "FIELD": sources.table, **windows.tables}
    subtables["OBSERVATION"] = PlainTable({"TELESCOPE_NAME": [telescope]})
    return OpenedUvfits(MainTable(file, antennas, sources, windows), subtables, warnings)


def _require_parameters(file: UvfitsFile) -> None:
    needed = ["UU", "VV", "WW", "DATE", *["BASELINE"] * (not (file.has("ANTENNA1") and file.has("ANTENNA2")))]
    if missing := [name for name in needed if not file.has(name)]:
        raise file.refusal(f"lacks the parameters {', '.join(missing)}", "Write it again.")
    if any(name.startswith("UU") and name.endswith("NCP") for name in file.parameter_names):
        raise file.refusal("has u, v and w in the NCP projection, where only SIN is read")


def _on_tables(file: UvfitsFile) -> Iterator[str]:
    versions = {
        name: [str(table.version) for table in file.tables(name) if table.rows and not table.header.get("APPLIED")]
        for name in _CALIBRATION
    }
    if named := [f"{name} {', '.join(own)} ({_CALIBRATION[name]})" for name, own in versions.items() if own]:
        yield (
            f"{file.path} has calibration tables that are not applied: {'; '.join(named)}. The data are imaged as "
            "they are stored. If they still need those tables, apply them first, as with AIPS's SPLIT."
        )
    stated = [float(table.header["FREQ"]) for table in file.tables("AN") if table.header.get("FREQ")]
    if stated and max(stated) - min(stated) > _SAME_FREQUENCY * max(stated):
        yield (
            f"The subarrays of {file.path} state reference frequencies from {min(stated) / 1e6:.7g} to "
            f"{max(stated) / 1e6:.7g} MHz, but all are taken to have the header's. Spectra and beams are wrong for "
            "the others; give each as a file of its own."
        )
