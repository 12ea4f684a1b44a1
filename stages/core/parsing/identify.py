"""What a file really is, so that one given in the wrong place can be named, with the place where it belongs."""

import re
from enum import Enum
from pathlib import Path

_HEAD_BYTES = 1 << 16
_FITS_BLOCK = 2880


class FileKind(Enum):
    """What each is called, and where it belongs."""

    MEASUREMENT_SET = "a Measurement Set", "Name it under `ms` in a config, which `facetflow init` prints for it."
    CASA_IMAGE = "a CASA image", "Write it as FITS, as with CASA's exportfits."
    CASA_CALIBRATION = "a CASA calibration table", "Apply it to the data first, as with CASA's applycal."
    CASA_TABLE = "a casacore table of another kind", "Check the path."
    FOLDER = "a folder", "Check the path."
    UVFITS = "a UVFITS file", "Name it under `ms` in a config, which `facetflow init` prints for it."
    FITS_IDI = "a FITS-IDI file", "Convert it to a Measurement Set, as with CASA's importfitsidi."
    FITS_TABLE = "a FITS table", "A catalogue can be used as a sky model once it is written as makesourcedb text."
    FITS_IMAGE = "a FITS image", "It can be a sky model (--model) or a mask (deconvolve.mask)."
    UVH5 = "a UVH5 file", "Convert it to a Measurement Set, as with pyuvdata."
    H5PARM = "an H5parm of solutions", "Name it under `solutions` in a config."
    PRODUCT = "a product of facetflow", "`facetflow inspect` shows what it holds."
    HDF5 = "an HDF5 file of unknown contents", "Check the path."
    KILLMS = "a numpy archive, such as killMS writes", "Name solutions under `solutions` in a config."
    ARCHIVE = "a compressed file or an archive", "Unpack it first."
    PICKLE = "a pickle, such as a DicoModel", "A DicoModel can be a sky model (--model, deconvolve.initial_model)."
    REGIONS = "a DS9 region file", "It can be facets.regions, deconvolve.mask or --region."
    SKY_TEXT = "a makesourcedb sky model", "Give it as --model to `facetflow predict`."
    PARSET = "a DDFacet parset", "`facetflow init` translates it into a config."
    DP3_PARSET = "a DP3 parset", "Run it with DP3, and image the set that it writes."
    CONFIG = "a facetflow config", "Give it first after `facetflow run`, `check` or `predict`."


_TEXT_SIGNS = {
    FileKind.REGIONS: r"\A#\s*Region file format|^(fk5|icrs|fk4)\s*(;|$)",
    FileKind.SKY_TEXT: r"^[ \t#]*+format[ \t]*+=|\)[ \t]*+=[ \t]*+format",
    FileKind.PARSET: r"^\[(Data|Image|Deconv|Facets|Output|Weight)\]",
    FileKind.DP3_PARSET: r"^(msin|steps)[ \t]*+=",
    FileKind.CONFIG: r"^(ms|image|fields):",
}
TEXT_KINDS = tuple(_TEXT_SIGNS)


def identify(path: Path) -> FileKind | None:
    """From its first bytes. None if it cannot be read, or is nothing that we know."""
    try:
        if path.is_dir():
            return _folder_kind(path)
        if not path.is_file():  # reading a pipe would use it up
            return None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"\x89HDF"):
            return _hdf5_kind(path)
    except (OSError, ValueError):
        return None
    if head.startswith(b"SIMPLE  ="):
        return _fits_kind(head)
    if head.startswith(b"PK\x03\x04") and b".npy" in head[:_FITS_BLOCK]:
        return FileKind.KILLMS
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")) or head[257:262] == b"ustar":
        return FileKind.ARCHIVE
    if re.match(rb"\x80[\x02-\x05]", head):
        return FileKind.PICKLE
    text = head.decode("utf-8-sig", "replace")
    return next((kind for kind, sign in _TEXT_SIGNS.items() if re.search(sign, text, re.I | re.M)), None)


def mistaken(path: Path, wanted: str, *suitable: FileKind) -> str | None:
    """A message if the file is known to be of a kind that is not suitable. `wanted` is as in "a sky model"."""
    if (kind := identify(path)) is None or kind in suitable:
        return None
    name, advice = kind.value
    return f"{path} is {name}, not {wanted}. {advice}"


def _folder_kind(path: Path) -> FileKind:
    if not (path / "table.dat").is_file():
        return FileKind.FOLDER
    if (path / "DATA_DESCRIPTION").is_dir():
        return FileKind.MEASUREMENT_SET
    info = path / "table.info"
    stated = info.read_bytes().partition(b"\n")[0].removeprefix(b"Type = ").strip() if info.is_file() else b""
    kinds = {
        b"Measurement Set": FileKind.MEASUREMENT_SET,
        b"Image": FileKind.CASA_IMAGE,
        b"Calibration": FileKind.CASA_CALIBRATION,
    }
    return kinds.get(stated, FileKind.CASA_TABLE)


def _fits_kind(head: bytes) -> FileKind:
    if re.search(rb"EXTNAME = '(ARRAY_GEOMETRY|UV_DATA)", head):
        return FileKind.FITS_IDI
    if re.search(rb"GROUPS  = +T|EXTNAME = 'AIPS UV", head):
        return FileKind.UVFITS
    is_table = re.search(rb"NAXIS   = +0 ", head[:_FITS_BLOCK]) and re.search(rb"XTENSION= '(BIN)?TABLE", head)
    return FileKind.FITS_TABLE if is_table and not re.search(rb"ZIMAGE  =|'IMAGE ", head) else FileKind.FITS_IMAGE


def _hdf5_kind(path: Path) -> FileKind:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if "format_version" in file.attrs:
            return FileKind.PRODUCT
        if "Header" in file and "Data" in file:
            return FileKind.UVH5
        groups = [group for name in file if isinstance(group := file.get(name), h5py.Group)]
        is_solset = any("h5parm_version" in group.attrs or re.fullmatch(r"/sol\d+", group.name) for group in groups)
        return FileKind.H5PARM if is_solset else FileKind.HDF5
