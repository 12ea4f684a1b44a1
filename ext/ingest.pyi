import numpy as np

def hash_rows(cells: np.ndarray, rows: np.ndarray, salt: int) -> int: ...
def to_stokes(
    data: np.ndarray,
    flag: np.ndarray,
    weight: np.ndarray,
    hands: np.ndarray,
    channels: np.ndarray,
    places: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    stokes_weight: np.ndarray,
    cross_flags: np.ndarray,
    counts: np.ndarray,
    peaks: np.ndarray,
    seen: np.ndarray,
) -> None: ...
def keep_rows(cells: np.ndarray, kept: np.ndarray) -> None: ...
