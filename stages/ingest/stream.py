"""From a Measurement Set to a visibility file."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.measurement_set.centre import in_frame, uvw_rotation
from facetflow.stages.core.formats.measurement_set.fingerprint import Fingerprint
from facetflow.stages.core.formats.measurement_set.selection import Selection
from facetflow.stages.core.formats.measurement_set.table import MeasurementSet
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.products.streamed import write_streamed
from facetflow.stages.core.products.visibilities import Block, Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits
from facetflow.stages.ingest.convert import convert_batches
from facetflow.stages.ingest.needs import BLOCK_BYTES, memory_needed
from facetflow.stages.ingest.plan import plan_batches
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
        # Dysco unpacks a whole dump to give any row of it, so it pays to take more baselines at once.
        compressed = not coordinates_only and ms.is_compressed(selection.column)
        lanes = min(limits.threads, blocks_held, 2 if compressed else _MOST_LANES)
        batches = plan_batches(selection, min(blocks_held // lanes, _MOST_BLOCKS_PER_BATCH) if compressed else 1)
        converted = convert_batches(selection, batches, uvw_rotation(selection.phase_centre, centre), lanes, compressed)

        def blocks() -> Iterator[Block]:
            progress, rows = log.Progress(), sum(census.rows_at.sum() for census in selection.scan.census.values())
            for batch in converted:
                tally.add(batch)
                yield from batch.blocks
                progress(tally.rows_read / rows)

        def after_the_blocks() -> dict[str, Any]:
            observation = selection.observation(
                centre, np.flatnonzero(tally.antennas), tally.times, tally.empty_because
            )
            _report(selection, tally, centre if position is None and centre_of else None)
            if fingerprint_path:
                output.unlink(missing_ok=True)  # a kill must not leave the new fingerprint beside the old product
                fingerprint.write(fingerprint_path, selection, tally.digest)
            return {"observation": observation}

        with closing(converted):  # its threads must end before the set is closed
            write_streamed(Visibilities, output, blocks(), after_the_blocks)


def _report(selection: Selection, tally: Tally, first_centre: Direction | None) -> None:
    path = selection.ms.path
    if tally.usable and not tally.has_uv:
        raise InputError(f"{path} has u = v = 0 in every usable row. Compute its UVW column, as with CASA's fixvis.")
    for warning in selection.warnings:
        log.warn(warning)
    if tally.usable and (not_finite := tally.unflagged - tally.finite):
        log.warn(
            f"{not_finite} unflagged samples of {selection.column} in {path} are NaN or infinite, and are left out."
        )
    if first_centre is not None:
        own = in_frame(selection.phase_centre, first_centre.frame)
        if (degrees := np.degrees(np.linalg.norm(own.axes[2] - first_centre.axes[2]))) > 1 / 3600:
            log.warn(
                f"{path} is phased {degrees:.3g} degrees from the first set, and is rotated to that centre. "
                "If it was also pointed elsewhere, fluxes are right only with a beam model."
            )
    log.note(
        ms=str(path),
        column=selection.column,
        weight_column=selection.weight_column,
        field=selection.field,
        rows=tally.rows_kept,
        selected_samples=tally.selected,
        usable_samples=tally.usable,
        samples_with_bad_cross_hands=tally.bad_cross,
    )
