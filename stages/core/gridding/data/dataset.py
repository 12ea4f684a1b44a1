"""A run's visibility, weight and Jones files as a stream of chunks. Only what is in use is mapped."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import LONGEST_BASELINE, Chunk
from facetflow.stages.core.gridding.data.cross_hands import needs_cross_hands_throughout, without_bad_cross_hands
from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.needs import PROCESS_BYTES
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.products.bulk import Bulk, Stored
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import TOTAL_WEIGHT
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.visibilities import Block, Residuals, Visibilities
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits

BlockKey = tuple[int, int]  # the set's position in the run, and the block's in the set
_THINNED_DUMPS = 16  # sparsification keeps or drops this many at a time, so that they can still be averaged
_OTHER_RUN = "Give the files of one run, in the same order, or make the older ones again."
_OTHER_RESIDUALS = f"The residuals were made from other visibility files than those given. {_OTHER_RUN}"


class Dataset:
    """Visibilities with their Jones terms, thinned by `sparsify`."""

    def __init__(self, visibilities: Sequence[Path], jones: Sequence[Path], facets: Path, sparsify: int = 1) -> None:
        if len(jones) != len(visibilities):
            raise InputError(
                f"There are {len(visibilities)} visibility files but {len(jones)} Jones files. {_OTHER_RUN}"
            )
        if sparsify < 1:
            raise InputError(f"--sparsify is {sparsify}. Give 1 for all the data, or a larger whole number.")
        self.facets, self.sparsify = Facets.read(facets), sparsify
        self._kept: dict[BlockKey, np.ndarray] = {}
        self.jones = [Jones.read(path) for path in jones]
        sets = [Visibilities.read(path) for path in visibilities]
        self.observations = [one.observation for one in sets]
        self.blocks = {(ms, index): block for ms, one in enumerate(sets) for index, block in enumerate(one.blocks)}
        for path, jones_path, observation, terms in zip(visibilities, jones, self.observations, self.jones):
            if observation.centre != self.facets.grid.centre:
                raise InputError(f"{path} and {facets} have different centres. {_OTHER_RUN}")
            if terms.ms_path != observation.path:
                raise InputError(
                    f"{jones_path} is for {terms.ms_path}, but {path} is of {observation.path}. {_OTHER_RUN}"
                )
            if not np.array_equal(terms.facet_centres, self.facets.centres):
                raise InputError(f"{jones_path} was made for other facets than those of {facets}. {_OTHER_RUN}")

    @property
    def frequencies(self) -> np.ndarray:
        return np.unique(np.concatenate([w.frequencies for one in self.observations for w in one.windows]))

    def engine(self, accuracy: float, smearing: bool, limits: Limits) -> Engine:
        try:
            log.note(cpu_variant=kernels().__name__.rpartition("_")[2])
        except ValueError as error:
            raise InputError(str(error)) from None
        smeared = Smearing.at(self.facets.grid.centre.dec, accuracy) if smearing else None
        memory = max(limits.memory - PROCESS_BYTES, PROCESS_BYTES)
        return Engine(accuracy, limits.threads, memory, smeared, log.Progress())

    def chunk(self, key: BlockKey, weight: Bulk | None = None, stokes: str = "") -> Chunk:
        """One whole block, less the rows that sparsification drops, with the values in which `stokes` appear."""
        block, observation = self.blocks[key], self.observations[key[0]]
        frequencies, widths = self._window(key)
        uvw = block.uvw[...]
        chunk = Chunk(
            uvw=uvw,
            time=block.time[...],
            interval=block.interval[...],
            antenna1=block.antenna1[...],
            antenna2=block.antenna2[...],
            usable=np.einsum("ij,ij->i", uvw, uvw) <= LONGEST_BASELINE**2,
            frequencies=frequencies,
            widths=widths,
            weight=np.zeros((0, len(frequencies)), np.float32) if weight is None else weight[...],
            jones=self.jones[key[0]].factors_of(block.field),
            in_view=self.jones[key[0]].in_view_of(block.field),
            feeds=observation.feeds,
            measured=observation.stokes,
            phase_centre=observation.centre.lmn(observation.phase_centre_of(block.field)) - [0, 0, 1],
        )
        if missing := [seen for seen in chunk.coupled(stokes) if seen not in block.values]:
            raise InputError(
                f"Stokes {stokes} of {observation.path} needs its {' and '.join(missing)} visibilities, which ingest "
                f"did not store. Set data.keep_stokes to {chunk.coupled(stokes)}, or give ingest --stokes IQUV."
            )
        chunk = replace(chunk, values={seen: block.values[seen][...] for seen in chunk.coupled(stokes)})
        return chunk if self.sparsify == 1 else chunk.rows(self.kept_rows(key))

    def kept_rows(self, key: BlockKey) -> np.ndarray:
        """Those that sparsification leaves. They are remembered, a bit for each, as a block is visited many times."""
        if key not in self._kept:
            self._kept[key] = np.packbits(_is_kept(self.blocks[key], self.sparsify))
        return np.flatnonzero(np.unpackbits(self._kept[key]).view(bool))

    def row_count(self, key: BlockKey) -> int:
        """Of the rows that sparsification leaves."""
        return self.blocks[key].time.shape[0] if self.sparsify == 1 else len(self.kept_rows(key))

    def frequencies_of(self, key: BlockKey) -> np.ndarray:
        return self._window(key)[0]

    def _window(self, key: BlockKey) -> tuple[np.ndarray, np.ndarray]:
        window = self.observations[key[0]].windows[self.blocks[key].window]
        return window.frequencies, window.widths


class WeightedDataset:
    """What is imaged: the data or the residuals, with their imaging weights, band by band."""

    def __init__(self, data: Dataset, weights: Path, stokes: str, residuals: Sequence[Path] = ()) -> None:
        self.data, self._stokes = data, stokes
        product = Weights.read(weights)
        if not np.array_equal(product.block_rows, [block.time.shape[0] for block in data.blocks.values()]):
            raise InputError(f"{weights} was made from other visibility files than those given. {_OTHER_RUN}")
        self.bands = product.bands
        self.weight_scale = TOTAL_WEIGHT / float(self.bands.weights.sum())
        self._weights = {(block.ms, block.block): block.weight for block in product.blocks}
        self._usable: dict[BlockKey, np.ndarray] = {}
        self._cross_hands: dict[int, bool] = {}  # by set: whether every plane depends on them
        self._residuals = _read_residuals(residuals, data)
        self.thinning = data.sparsify if residuals else 1  # of the values on disk
        for observation in data.observations:
            if observation.windows and not set(stokes) <= set(observation.stokes):
                raise InputError(
                    f"The correlations of {observation.path} give Stokes {observation.stokes} only, "
                    f"but image.stokes is {stokes}. Ask for less."
                )

    def channel_bands(self, key: BlockKey) -> np.ndarray:
        return self.bands.band[np.searchsorted(self.bands.frequencies, self.data.frequencies_of(key))]

    def rows_with(self, key: BlockKey, stokes: str) -> np.ndarray:
        """Of the rows kept, the positions of those for which these Stokes parameters are stored."""
        block = self.data.blocks[key]
        if set(stokes) <= block.values.keys():
            return np.arange(self.data.row_count(key))
        if not block.probes or not set(stokes) <= {*block.values, *block.probes.values}:
            return np.zeros(0, int)
        if self.data.sparsify == 1:
            return block.probes.rows
        return np.flatnonzero(np.isin(self.data.kept_rows(key), block.probes.rows))

    def samples(self, key: BlockKey, rows: np.ndarray, channels: np.ndarray, stokes: str) -> dict[str, np.ndarray]:
        """A few samples of a block, with no more of it read. The indices broadcast, and count only the rows kept.

        Gives `time`, `antenna1`, `antenna2`, the `natural` and `imaging` weights, and the values by Stokes letter.
        The rows must be among `rows_with(key, stokes)`.
        """
        block, residuals = self.data.blocks[key], self._residuals.get(key, {})
        assert block.weight is not None  # weigh refuses a file of coordinates alone
        stored = self.data.kept_rows(key)[rows] if self.data.sparsify > 1 else rows
        flat = stored * block.weight.shape[1] + channels
        natural = block.weight[...].take(flat)
        imaging = self._weights[key][...].take(flat) if key in self._weights else natural
        crossed = set(stokes) & set(PAULI_ORDER[self.data.observations[key[0]].feeds][2:])
        if block.cross_flags is not None and (crossed or self._needs_cross_hands(key)):
            imaging = np.where(block.cross_flags[...].take(flat), np.float32(0), imaging)
        samples = {name: getattr(block, name)[stored] for name in ("time", "antenna1", "antenna2")}
        for letter in stokes:
            if block.probes and letter in block.probes.values:
                samples[letter] = block.probes.values[letter][np.searchsorted(block.probes.rows, stored), channels]
                continue
            if letter in residuals and residuals[letter].shape != (self.data.row_count(key), block.weight.shape[1]):
                raise InputError(_OTHER_RESIDUALS)
            values = residuals[letter][rows, channels] if letter in residuals else block.values[letter][...].take(flat)
            samples[letter] = values
        return samples | {"natural": natural, "imaging": imaging}

    def _needs_cross_hands(self, key: BlockKey) -> bool:
        if key[0] not in self._cross_hands:
            self._cross_hands[key[0]] = needs_cross_hands_throughout(self.data.chunk(key), self._stokes)
        return self._cross_hands[key[0]]

    def block(self, key: BlockKey, values: bool = False) -> Chunk:
        """With all its channels, and so too wide for the inner loops."""
        block = self.data.blocks[key]
        chunk = self.data.chunk(key, self._weights.get(key, block.weight), self._stokes if values else "")
        residuals = {seen: array[...] for seen, array in self._residuals.get(key, {}).items() if seen in chunk.values}
        if any(array.shape != chunk.weight.shape for array in residuals.values()):
            raise InputError(_OTHER_RESIDUALS)
        rows = self.data.kept_rows(key) if self.data.sparsify > 1 else ...
        flags = None if block.cross_flags is None else block.cross_flags[rows]
        chunk = without_bad_cross_hands(
            replace(chunk, values=chunk.values | residuals), flags, self._stokes, self.bands
        )
        if key not in self._usable:  # long baselines that the cell cannot resolve would otherwise set the w range
            self._usable[key] = chunk.usable & (key not in self._weights or chunk.weight.max(axis=1) > 0)
        return replace(chunk, usable=self._usable[key])

    def prefetch(self, key: BlockKey, letters: str) -> None:
        block = self.data.blocks[key]
        values = block.values | self._residuals.get(key, {})
        for array in [self._weights.get(key, block.weight), *(values.get(stokes) for stokes in set(letters))]:
            if isinstance(array, Stored):
                array.prefetch()


def _read_residuals(paths: Sequence[Path], data: Dataset) -> dict[BlockKey, dict[str, Bulk]]:
    blocks: dict[BlockKey, dict[str, Bulk]] = {}
    for path in paths:
        residuals = Residuals.read(path)
        if residuals.sparsify != data.sparsify:
            raise InputError(
                f"{path} was made with --sparsify {residuals.sparsify}, not {data.sparsify}. Use the same."
            )
        blocks |= {(block.ms, block.block): block.values for block in residuals.blocks}
    if paths and set(blocks) != set(data.blocks):
        raise InputError(
            f"The residual files, such as {paths[0]}, hold {len(blocks)} blocks, but the visibility files hold "
            f"{len(data.blocks)}. Give the residuals of every shard."
        )
    return blocks


def _is_kept(block: Block, factor: int) -> np.ndarray:
    """A hash of baseline and time picks them, so that every stage keeps the same."""
    stretch = (block.time[...] // (_THINNED_DUMPS * np.maximum(block.interval[...], 1e-3))).astype(np.uint64)
    mixed = stretch + (block.antenna1[...].astype(np.uint64) << 48) + (block.antenna2[...].astype(np.uint64) << 32)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> 31
    return mixed % np.uint64(factor) == 0
