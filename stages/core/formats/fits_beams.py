"""The table BEAMS, in which CASA and CARTA look for each plane's beam if the image's header has CASAMBM = T."""

import math
from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.formats.fits_header import BLOCK, encode_cards
from facetflow.stages.core.maths.restoring_beam import RestoringBeam

_COLUMNS = {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg", "CHAN": "", "POL": ""}


def beam_table(beams: Sequence[RestoringBeam], stokes: int) -> bytes:
    """A binary table with a row for each channel of each of so many Stokes planes. Both count from 0."""
    row = np.dtype([(name, ">f4" if unit else ">i4") for name, unit in _COLUMNS.items()])
    values = [
        (3600 * math.degrees(beam.major), 3600 * math.degrees(beam.minor), math.degrees(beam.angle), channel, plane)
        for plane in range(stokes)
        for channel, beam in enumerate(beams)
    ]
    keywords: dict[str, object] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    keywords |= {"NAXIS1": row.itemsize, "NAXIS2": len(values), "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(_COLUMNS)}
    for number, (name, unit) in enumerate(_COLUMNS.items(), 1):
        keywords |= {f"TTYPE{number}": name, f"TFORM{number}": "1E" if unit else "1J"}
        keywords |= {f"TUNIT{number}": unit} if unit else {}
    keywords |= {"EXTNAME": "BEAMS", "EXTVER": 1, "NCHAN": len(beams), "NPOL": stokes}
    data = np.array(values, row).tobytes()
    return encode_cards(keywords) + data + bytes(-len(data) % BLOCK)
