"""Why a residual that cleaning cannot lower is above the thermal noise.

Calibration errors scatter a source's flux round it, so the noise falls with distance from the source. Emission outside
the image leaves sidelobes that are level or rise towards an edge. Few samples show in the PSF itself.
The first term that the model's spectra lack leaves sidelobes whose level can be foreseen.
"""

import math

import numpy as np

from facetflow.stages.core.maths.geometry import Box, Direction
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra
from facetflow.stages.deconvolve.control.noise import robust_sigma
from facetflow.stages.deconvolve.control.residual_stats import ResidualStats
from facetflow.stages.deconvolve.psf_set import HIGH_SIDELOBES, PsfSet

_NEAR_BEAMS = 6  # the surroundings of a source, and the rim of the image
_EDGE_BEAMS = 2  # a source so near the edge may be the sidelobe of one beyond it
_LOUDER = 1.5  # times the typical noise: more than chance and the usual sidelobes give
_BRIGHTEST = 5  # sources that are looked at
_STEEPEST = 2.0  # the largest likely spectral index, in size
_LARGEST_SCATTERED = 2.0  # times what is left of the sources; phase errors of 1.3 radians rms scatter that much


def explain_excess(
    stats: ResidualStats, x: np.ndarray, y: np.ndarray, peaks: np.ndarray, terms: int, psfs: PsfSet
) -> str:
    """`x`, `y` and `peaks` are those of the model's components, and `terms` those of their spectra."""
    image, grid, near = stats.images[0].pixels, psfs.grid, math.ceil(_NEAR_BEAMS * psfs.beam)

    def loudness(box: Box) -> float:
        return float(robust_sigma(image[(box & grid.box).slices].ravel())) / max(stats.typical_noise, 1e-30)

    places = [(round(x[k]), round(y[k])) for k in np.argsort(-peaks)[:_BRIGHTEST]]
    round_source, place = max(
        ((loudness(Box(at_x, at_x + 1, at_y, at_y + 1).grown(near)), (at_x, at_y)) for at_x, at_y in places),
        default=(0.0, (0, 0)),
    )
    at_edge, edge = max((loudness(box), side) for side, box in _rim(grid.box, near))
    sidelobes = psfs.sidelobe_rms
    excess = math.sqrt(max(stats.typical_noise**2 - stats.thermal_noise**2, 0))
    is_too_much = excess > _LARGEST_SCATTERED * sidelobes * float(np.linalg.norm(peaks))

    source = Direction(*grid.centre.radec(np.array(grid.lm(*place))))
    position = f"{format_ra(source.ra, 2)} {format_dec(source.dec, 1)}"
    bands = psfs.response.bands
    spread = math.sqrt(np.average(np.log(bands.frequencies / bands.mean_frequency) ** 2, weights=bands.weights))
    if excess < _STEEPEST * spread**terms / math.factorial(terms) * sidelobes * float(np.linalg.norm(peaks)):
        return (
            f"That is what spectra of only {terms} term{'s' * (terms > 1)} leave of such bright sources over this "
            "bandwidth: raise image.bands, and deconvolve.spectral_terms if it is the lower."
        )
    is_on_edge = min(*place, grid.width - place[0], grid.height - place[1]) < _EDGE_BEAMS * psfs.beam
    if at_edge > max(_LOUDER, 0 if is_on_edge else round_source):
        return (
            f"It is strongest at the {edge} edge, which points to emission outside the image: raise image.size, or "
            "set image.outliers to auto."
        )
    if round_source > _LOUDER:
        return (
            f"It is {round_source:.1f} times higher round the source at {position}, which points to calibration errors "
            "there: solve for the gains towards it."
        )
    if sidelobes > HIGH_SIDELOBES:
        return (
            f"The PSF's sidelobes have an rms of {sidelobes:.0%}, which points to too few samples to tell more sources "
            "apart: add data, or give a mask."
        )
    if is_too_much:
        return "The sources found are too faint to cause it, which points to emission outside the image."
    return "It is spread evenly, which points to calibration errors, or to emission far outside the image."


def _rim(image: Box, depth: int) -> list[tuple[str, Box]]:
    """Patches along each edge."""
    columns, rows = (np.linspace(0, side, max(2, side // (4 * depth) + 1)).astype(int) for side in (image.x1, image.y1))
    patches = []
    for start, end in zip(columns.tolist(), columns[1:].tolist()):
        patches += [("south", Box(start, end, 0, depth)), ("north", Box(start, end, image.y1 - depth, image.y1))]
    for start, end in zip(rows.tolist(), rows[1:].tolist()):
        patches += [("east", Box(0, depth, start, end)), ("west", Box(image.x1 - depth, image.x1, start, end))]
    return patches
