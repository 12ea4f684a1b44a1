"""Stokes parameters and the feeds that measure them."""

STOKES = "IQUV"

# With V the 2x2 matrix of correlations: (V00 + V11)/2, (V00 - V11)/2, (V01 + V10)/2, (V01 - V10)/2i.
# The first two come from the parallel hands and the last two from the cross hands.
PAULI_ORDER = {"linear": "IQUV", "circular": "IVQU"}
