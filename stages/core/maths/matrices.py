"""Arrays of 2x2 matrices whose last axis has 1 entry (scalar), 2 (diagonal) or 4 (00, 01, 10, 11)."""

import numpy as np


def as_full(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] == 4:
        return values
    full = np.zeros((*values.shape[:-1], 4), values.dtype)
    full[..., ::3] = values
    return full


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product. The other axes broadcast."""
    form = left.shape[-1], right.shape[-1]
    if form == (4, 4):
        return left[..., [0, 0, 2, 2]] * right[..., [0, 1, 0, 1]] + left[..., [1, 1, 3, 3]] * right[..., [2, 3, 2, 3]]
    if form == (2, 4):
        return left[..., [0, 0, 1, 1]] * right
    if form == (4, 2):
        return left * right[..., [0, 1, 0, 1]]
    return left * right


def adjoint(values: np.ndarray) -> np.ndarray:
    return np.conj(values[..., [0, 2, 1, 3]] if values.shape[-1] == 4 else values)


def inverse(values: np.ndarray) -> np.ndarray:
    """NaN where there is none."""
    with np.errstate(all="ignore"):
        if values.shape[-1] == 4:
            determinant = values[..., :1] * values[..., 3:] - values[..., 1:2] * values[..., 2:3]
            return spread_flags(values[..., [3, 1, 2, 0]] * np.array([1, -1, -1, 1], np.float32) / determinant)
        return spread_flags(1 / values)


def power(values: np.ndarray) -> np.ndarray:
    """Half the squared Frobenius norm, which is 1 for the identity."""
    return (np.square(values.real) + np.square(values.imag)).sum(-1) / min(values.shape[-1], 2)


def rotation(angle: np.ndarray, feeds: str) -> np.ndarray:
    """The matrices, complex64, that turn the plane of polarisation by `angle` from north through east."""
    cos, sin = np.cos(angle), np.sin(angle)
    entries = [cos, -sin, sin, cos] if feeds == "linear" else [cos + 1j * sin, cos - 1j * sin]
    return np.stack(entries, -1).astype(np.complex64)


def spread_flags(values: np.ndarray) -> np.ndarray:
    """In place: a matrix with any entry that is not finite becomes NaN throughout."""
    if not (finite := np.isfinite(values)).all():
        values[~finite.all(-1)] = np.nan
    return values


def phasors(phases: np.ndarray) -> np.ndarray:
    """exp(i phases), as complex64."""
    result = np.empty(phases.shape, np.complex64)
    result.real, result.imag = np.cos(phases), np.sin(phases)
    return result
