"""Which file an entry of `solutions` means for a Measurement Set, and the tables that it selects there."""

import re
from collections.abc import Sequence
from pathlib import Path

from facetflow.stages.core.formats.solutions.h5parm import read_h5parm
from facetflow.stages.core.formats.solutions.killms import read_killms
from facetflow.stages.core.formats.solutions.killms_settings import settings_file
from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.parsing.identify import FileKind, mistaken
from facetflow.stages.core.runtime.errors import InputError

_SUFFIXES = (".h5", ".hdf5", ".npz", ".parmdb")


def solution_file(entry: SolutionOptions, ms: str | Path, index: int) -> Path:
    """The file for the set at position `index` of the run. It need not exist."""
    if len(entry.file) > 1 and not 0 <= index < len(entry.file):
        raise InputError(
            f"solutions: {len(entry.file)} files are listed, from {entry.file[0]} on, but {ms} is Measurement Set "
            f"number {index + 1}. List one file for each set."
        )
    given, ms = entry.file[index if len(entry.file) > 1 else 0], Path(ms)
    parts = {"ms": str(ms), "msname": ms.name, "msstem": ms.stem}
    text = re.sub(r"\$\((ms|msname|msstem)\)", lambda match: parts[match[1]], given)
    if is_path(text):
        return Path(given) if Path(given).is_file() else Path(text).expanduser()
    return (Path(entry.folder).expanduser() / ms.name if entry.folder else ms) / f"killMS.{text}.sols.npz"


def is_path(text: str) -> bool:
    """Or else it is the name of killMS solutions."""
    return "/" in text or any(suffix in text.lower() for suffix in _SUFFIXES) or Path(text).is_file()


def solution_files(entries: Sequence[SolutionOptions], ms: str | Path, index: int) -> list[Path]:
    """Every file that the entries read for one set."""
    paths = [solution_file(entry, ms, index) for entry in entries]
    return [*paths, *filter(None, map(settings_file, paths))]


def is_killms(path: Path) -> bool:
    """Whether a file is to be read as killMS's, and not as an H5parm."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except FileNotFoundError:
        raise InputError(f"The solution file {path} does not exist. Check `solutions` in the config.") from None
    except OSError as error:
        raise InputError(f"The solution file {path} cannot be read: {error.strerror}. Check `solutions`.") from None
    return start.startswith(b"PK") or (path.suffix == ".npz" and start != b"\x89HDF")


def read_tables(entry: SolutionOptions, path: Path) -> list[Table]:
    """The tables that `entry` selects, in the order in which they multiply."""
    suitable = FileKind.H5PARM, FileKind.HDF5, FileKind.KILLMS
    if message := mistaken(path, "an H5parm or a killMS solution file", *suitable):
        raise InputError(message)
    if is_killms(path):
        if entry.solset or entry.tables:
            raise InputError(f"{path} is a killMS file, which has no `solset` or `tables`. Remove those keys.")
        return [read_killms(path)]
    tables = read_h5parm(path, entry.solset, entry.tables)
    full = [table.kind for table in tables if table.entries == 4]
    if full.count("phase") > full.count("amplitude"):
        raise InputError(
            f"{path}: a phase table with 4 polarisations is half of a full Jones matrix, and its amplitude table is "
            f"not among {', '.join(table.name for table in tables)}. List both under `tables`."
        )
    if entry.apply == "both":
        return tables
    kept = [table for table in tables if table.entries == 4 or (table.kind == "amplitude") == (entry.apply != "phase")]
    if not kept:
        raise InputError(
            f"{path}: `apply: {entry.apply}` leaves nothing of {', '.join(table.name for table in tables)}. "
            "Change that key, or remove the file from `solutions`."
        )
    return kept
