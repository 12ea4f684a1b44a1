"""Which Stokes parameters ingest must store: those imaged, and those that the Jones terms can mix into them."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from facetflow.stages.core.maths.geometry import unit_vectors
from facetflow.stages.core.maths.stokes import PAULI_ORDER, STOKES
from facetflow.stages.core.options import Options
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.lineage import read_record, record_of
from facetflow.workflow.planning.layout import Layout


def stokes_to_store(options: Options, observations: Mapping[int, Observation], subtracted: str = "") -> str:
    """`observations` are by their place in the run. What is stored already stays, so that asking for less is free.

    `subtracted` are those of a model that is taken from the data.
    """
    used = {index: one for index, one in observations.items() if not one.empty_because}
    entries = 1
    for found in _jones_entries(options, used):
        if (entries := max(entries, found)) == 4:
            break
    letters = set(options.data.keep_stokes or "")
    if options.image.outliers == "auto":  # they are looked for in Stokes I
        letters.add("I")
    for order in {PAULI_ORDER[observation.feeds] for observation in used.values()}:
        mixed = {order.index(letter) // entries for letter in options.image.stokes + subtracted}
        letters |= {letter for place, letter in enumerate(order) if place // entries in mixed}
    if earlier := read_record(record_of(Layout(Path(options.output)).visibilities(0))).get("facts"):
        letters |= set(earlier.get("stokes_asked_for", STOKES))
    return "".join(letter for letter in STOKES if letter in letters)


def _jones_entries(options: Options, observations: Mapping[int, Observation]) -> Iterator[int]:
    """For each term, the most entries that it can have: 1 (scalar), 2 (diagonal) or 4."""
    if options.beam.model != "none":
        from facetflow.stages.core.beams import open_beam
        from facetflow.stages.core.beams.response import effective_response

        for observation in observations.values():
            if beam := open_beam(options.beam, observation):
                at = observation.times[:1], channel_frequencies(observation)[:1], beam.patterns[:1]
                yield effective_response(beam, unit_vectors(beam.pointing)[None], *at).shape[-1]
    if options.solutions:
        from facetflow.stages.core.formats.solutions.entries import entries_needed
        from facetflow.stages.core.formats.solutions.files import read_tables, solution_file

        files = [
            (entry, solution_file(entry, observation.path, index))
            for entry in options.solutions
            for index, observation in observations.items()
        ]
        for entry, path in dict.fromkeys(files):
            yield from map(entries_needed, read_tables(entry, path))
