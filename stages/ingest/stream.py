"""From a Measurement Set to a visibility file."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.measurement_set.centre import Rephasing
from facetflow.stages.core.formats.measurement_set.fingerprint import Fingerprint
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.table import MeasurementSet
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.products.streamed import write_streamed
from facetflow.stages.core.products.visibilities import Block, Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.core.stage import Limits
from facetflow.stages.ingest.convert import convert_batches
from facetflow.stages.ingest.keep import Keeping
from facetflow.stages.ingest.needs import BLOCK_BYTES, memory_needed
from facetflow.stages.ingest.plan import plan_batches
from facetflow.stages.ingest.report import report
from facetflow.stages.ingest.tally import Tally

_MOST_LANES = 3  # more would only wait for casacore
_MOST_BLOCKS_PER_BATCH = 8


def ingest(
    path: Path,
    output: Path,
    data: DataOptions,
    position: tuple[float, float] | None,
    centre_of: Path | None,
    coordinates_only: bool,
    fingerprint_path: Path | None,
    limits: Limits,
    stokes: str,
) -> None:
    with MeasurementSet(path) as ms:
        fingerprint = Fingerprint(ms, data, coordinates_only, centre_of)
        spare = max(0, limits.memory - memory_needed(1 << 40, len(ms.antenna_names)))
        blocks_held = 1 + min(spare // BLOCK_BYTES, 1 + spare // (2 * BLOCK_BYTES))
        cache_bytes = spare - (blocks_held - 1) * BLOCK_BYTES  # the index of rows gets the rest
        selection = Selection(
            ms, data, coordinates_only=coordinates_only, one_of_several=centre_of is not None, cache_bytes=cache_bytes
        )
        centre, tally = selection.centre(position, centre_of, data.field), Tally(selection)
        keeping = Keeping.of(selection, stokes)
        log.note(stokes_asked_for=stokes)
        # Dysco unpacks a whole dump to give any row of it, so it pays to take more baselines at once.
        compressed = not coordinates_only and ms.is_compressed(selection.column)
        lanes = min(limits.threads, blocks_held, 2 if compressed else _MOST_LANES)
        batches = plan_batches(selection, min(blocks_held // lanes, _MOST_BLOCKS_PER_BATCH) if compressed else 1)
        converted = convert_batches(selection, batches, Rephasing(selection.uvw_directions, centre), lanes, compressed)

        def blocks() -> Iterator[Block]:
            progress, rows = log.Progress(), sum(census.rows_at.sum() for census in selection.scan.census.values())
            for batch in converted:
                tally.add(batch)
                yield from batch.blocks if coordinates_only else map(keeping.reduced, batch.blocks)
                progress(tally.rows_read / rows)

        def after_the_blocks() -> dict[str, Any]:
            observation = selection.observation(
                centre, np.flatnonzero(tally.antennas), tally.times, tally.empty_because
            )
            report(selection, tally)
            if fingerprint_path:
                output.unlink(missing_ok=True)  # a kill must not leave the new fingerprint beside the old product
                fingerprint.write(fingerprint_path, selection, tally.digest)
            return {"observation": observation}

        with closing(converted):  # its threads must end before the set is closed
            write_streamed(Visibilities, output, blocks(), after_the_blocks)
