"""facetflow-compute-jones."""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.options.jones import BeamOptions, SolutionOptions
from facetflow.stages.core.stage import Limits, Stage

_SHARE_HELD = 10  # each of the solutions and the beam may hold one part in so many of the memory


def run(
    visibilities: Annotated[Path, "The file that ingest made of one Measurement Set."],
    facets: Annotated[Path, "The facets, from tessellate."],
    output: Annotated[Path, "The Jones terms to write."],
    solutions: tuple[SolutionOptions, ...],
    beam: BeamOptions,
    limits: Limits,
    index: Annotated[int, "Position of the set in the run's list, from 0, where each has its own solutions."] = 0,
) -> None:
    """Take the solutions and the beam of one Measurement Set at each facet."""
    from facetflow.stages.compute_jones.beam import beam_terms
    from facetflow.stages.compute_jones.pointings import pointing_terms
    from facetflow.stages.compute_jones.solutions import solution_terms
    from facetflow.stages.core.beams import open_beam, with_model_chosen
    from facetflow.stages.core.formats.solutions.killms_settings import beam_as_solved
    from facetflow.stages.core.formats.solutions.matching import matching_tables
    from facetflow.stages.core.products.facets import Facets
    from facetflow.stages.core.products.jones import Jones, Pointing
    from facetflow.stages.core.products.visibilities import Visibilities
    from facetflow.stages.core.runtime import log

    data, layout = Visibilities.read(visibilities), Facets.read(facets, ["outlines"])
    observation, memory = data.observation, limits.memory // _SHARE_HELD
    terms, term, power = [], None, None
    pointings: list[Pointing] = []
    if len(observation.times):
        tables = [matching_tables(entry, observation, index) for entry in solutions]
        beam = beam_as_solved(with_model_chosen(beam, observation), [table for own in tables for table in own])
        terms = solution_terms(solutions, tables, observation, layout, memory)
    if model := open_beam(beam, observation):
        if layout.pointings is None:
            term, power = beam_terms(model, layout, memory, limits.threads)
        else:
            term, power, pointings = pointing_terms(model, list(data.blocks), layout, memory, limits.threads)
        terms += [term] if term else []
    factors = [term.factor() for term in terms]
    Jones(factors, observation.path, layout.centres, power, pointings, term is not None).write(output)
    log.note(factors=[{"name": term.name, "law": term.law, "shape": term.shape} for term in terms])


main = Stage("compute-jones", run, settings=("solutions", "beam"))
