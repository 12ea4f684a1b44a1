"""Conversion between J2000 and B1950 by casacore, which defines the frames of a Measurement Set."""

import erfa
from astropy.coordinates import SkyCoord
from casacore.measures import measures


def _converted(ra, dec, source, target):
    converter = measures()
    moved = converter.measure(converter.direction(source, f"{ra:.17g}rad", f"{dec:.17g}rad"), target)
    return moved["m0"]["value"], moved["m1"]["value"]


def by_casacore(ra, dec, source, target):
    """RA and Dec in `target`, as a SkyCoord for its geometry alone: it is labelled fk5 whatever the frame."""
    if source == "B1950" != target:
        ra, dec = _converted(ra, dec, "B1950", "J2000")
    elif target == "B1950" != source:
        # Near a pole, casacore's way back to B1950 misses its own way there by milliarcseconds. That is taken out.
        guess = _converted(ra, dec, "J2000", "B1950")
        miss = erfa.s2c(*_converted(*guess, "B1950", "J2000")) - erfa.s2c(ra, dec)
        ra, dec = erfa.c2s(erfa.s2c(*guess) - miss)
    return SkyCoord(ra, dec, unit="rad", frame="fk5")
