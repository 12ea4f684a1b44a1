"""The correlation products of a Measurement Set, and how they relate to Stokes parameters."""

from collections.abc import Collection

from facetflow.stages.core.maths.stokes import PAULI_ORDER, STOKES

# By CORR_TYPE, which counts from 1.
CORRELATION_NAMES = dict(enumerate([*STOKES, "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], 1))

# The matrix elements 00, 11, 01 and 10: first the parallel hands, then the cross hands.
HANDS = {"linear": ("XX", "YY", "XY", "YX"), "circular": ("RR", "LL", "RL", "LR")}


def feeds_of(correlations: Collection[str]) -> str | None:
    """`linear` or `circular`, or None for a mixture. Data stored as Stokes parameters count as linear."""
    if set(correlations) <= set(STOKES):
        return "linear"
    return next((feeds for feeds, hands in HANDS.items() if set(correlations) <= set(hands)), None)


def usable_hands(correlations: Collection[str], feeds: str) -> tuple[str, ...]:
    """Those that imaging uses, in the order of HANDS: four, two, one that stands for Stokes I, or none."""
    hands = HANDS[feeds]
    if set(hands) <= set(correlations):
        return hands
    return tuple(name for name in (*hands[:2], "I") if name in correlations)


def stokes_terms(correlation: str) -> dict[str, complex]:
    """A correlation as a sum of Stokes parameters, such as XY = U + iV."""
    for feeds, hands in HANDS.items():
        if correlation in hands:
            total, difference, real, imaginary = tuple(PAULI_ORDER[feeds])
            terms: list[dict[str, complex]] = [
                {total: 1, difference: 1},
                {total: 1, difference: -1},
                {real: 1, imaginary: 1j},
                {real: 1, imaginary: -1j},
            ]
            return terms[hands.index(correlation)]
    return {correlation: 1}
