from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

SEED_VARIANCE: float
MASK_REACH: tuple[float, float]
COLUMNS: dict[str, int]
PIXEL_STATES: dict[str, int]

class PsfPyramid:
    sharpened: np.ndarray
    def __init__(self, sharpened: np.ndarray) -> None: ...
    def overlaps(self, gaussians: np.ndarray) -> np.ndarray: ...

class Rules:
    def __init__(
        self,
        *,
        share: ArrayLike,
        usual: ArrayLike,
        polynomials: ArrayLike,
        spreads: ArrayLike,
        variances: ArrayLike,
        responses: ArrayLike,
        noise_factors: ArrayLike,
        polarised: bool,
        movable: bool,
        resolves: bool,
        beam_variance: float,
        ladder: float,
        seed_sigmas: float,
        mask_sigmas: float,
        keep_sigmas: float,
        least_noise: float,
        most_steps: int,
        most_free: int,
    ) -> None: ...

class Island:
    sharpened: np.ndarray
    def __init__(
        self,
        rules: Rules,
        psf: PsfPyramid,
        residual: np.ndarray,
        coupling: np.ndarray,
        views: np.ndarray,
        states: np.ndarray,
        components: np.ndarray,
        capacity: int,
        by_fft: Callable[[np.ndarray], np.ndarray],
        noise: float,
        floor: float,
        sign: int,
    ) -> None: ...
    def components(self) -> np.ndarray: ...
    def replace(self, components: np.ndarray) -> None: ...
    def update(self) -> None: ...
    def changes(self) -> list[np.ndarray | None]: ...
    def measure(self) -> np.ndarray: ...

class Dictionary:
    def __init__(
        self,
        responses: Sequence[np.ndarray],
        probes: Sequence[np.ndarray],
        spectra: np.ndarray,
        gram: np.ndarray,
        any_sign: bool,
    ) -> None: ...

def planes(count: int, height: int, width: int) -> np.ndarray: ...
def filter_images(source: np.ndarray, target: np.ndarray, taps: np.ndarray, x0: int, y0: int) -> None: ...
def blur_images(source: np.ndarray, target: np.ndarray, variance: float, step: int, x0: int, y0: int) -> None: ...
def convolve(source: np.ndarray, psf: np.ndarray, target: np.ndarray, x0: int, y0: int) -> None: ...
def lattice_step(variance: float, beam_variance: float) -> int: ...
def image_peaks(image: np.ndarray, levels: np.ndarray, block: int, step: int, y0: int, y1: int) -> np.ndarray: ...
def solve(island: Island, most_added: int) -> tuple[int, int]: ...
def pursue(island: Island, f: Dictionary, gain: float, most: int) -> tuple[np.ndarray, bool]: ...
def label_discs(cells: np.ndarray, x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray: ...
def disturbances(boxes: np.ndarray, peaks: np.ndarray, envelope: np.ndarray, share: float) -> np.ndarray: ...
