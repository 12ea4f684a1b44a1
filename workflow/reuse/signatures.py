"""A job's signature is a digest of all the settings and user's files that shape its output. Its record keeps it."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import dump_options
from facetflow.stages.core.version import VERSION
from facetflow.workflow.executables import IMAGING_STAGES, stage
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.slice_costs import DIRTY_STAGES, SUBTRACTING_STAGES, options_of_slice

PLACE_MARK = "@"  # in ingest's signature, before the digest of where the Measurement Set was


def signatures_of(options: Options, found: Findings) -> dict[str, str]:
    """By the stage's name; those of ingest are `ingest-0`, `ingest-1` and so on."""
    signatures = {name: _digest([VERSION, shaping]) for name, shaping in _shaping(_anywhere(options), found).items()}
    ingest = signatures.pop("ingest")
    for index, path in enumerate(found.sets):
        signatures[f"ingest-{index}"] = f"{ingest}{PLACE_MARK}{_digest(str(Path(path).absolute()))}"
    return signatures


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _shaping(options: Options, found: Findings) -> dict[str, dict[str, Any]]:
    shaping: dict[str, dict[str, Any]] = {name: {"flags": stage(name).flags(options)} for name in IMAGING_STAGES}
    shaping["ingest"] |= {"alone": len(found.sets) == 1}  # a set's contents are judged by its fingerprint
    if found.stored_stokes != "IQUV":
        shaping["ingest"] |= {"stokes": found.stored_stokes}
    shaping["weigh"] |= {"sets": len(found.sets)}
    shaping["tessellate"] |= {"sets": len(found.sets), "files": [found.digests.get(key) for key in ("facets", "jones")]}
    shaping["compute-jones"] |= {"files": found.digests.get("jones")}
    for name in ("build-psf", "grid-facets"):
        shaping[name] |= {"shards": options.resources.shards}
    # Each cycle builds on the one before, so whatever shapes any of them starts them all again.
    shaping["deconvolve"] |= {
        "files": found.digests.get("deconvolve"),
        "sparsify": options.gridder.sparsify,
        "prediction": shaping["degrid-predict"],
    }
    shaping["restore"] |= {"max_cycles": options.deconvolve.max_cycles}
    if options.image.subtract_model:
        shaping["subtract-model"] = {name: shaping[name] for name in SUBTRACTING_STAGES}
        shaping["subtract-model"] |= {"model": found.digests.get("subtract")}
        shaping["grid-facets"] |= {"subtracted": True}
    if options.image.is_sliced:
        shaping |= _shaping_of_slices(options, found, shaping)
        del shaping["restore"]
    shaping["report"] = dump_options(options) | {"ms": None, "output": None, "resources": None}
    return shaping


def _shaping_of_slices(options: Options, found: Findings, stages: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """`each-slice` is no job's: it lets a job keep the slices that an earlier one finished."""
    cycles, subtracted = options.deconvolve.max_cycles, bool(options.image.subtract_model)
    each = {name: stage(name).flags(options_of_slice(options)) for name in DIRTY_STAGES}
    each_slice = {"dirty": each, "cycles": cycles and [cycles, stages["deconvolve"]], "mode": options.image.mode}
    all_slices = each_slice | {"edges": found.slices, "subtracted": subtracted, "sets": len(found.sets)}
    return {
        "sort-by-channel": {"subtracted": subtracted},
        "each-slice": each_slice,
        "image-slices": all_slices,
        "restore-slices": {"restore": stages["restore"]},
    }


def _anywhere(options: Options) -> Options:
    """Without the folders of input files, whose contents have digests of their own."""

    def bare(name: Any) -> Any:
        if isinstance(name, tuple):
            return tuple(map(bare, name))
        return Path(name).name if name and Path(name).is_file() else name

    def without_folders(section: Any, *keys: str) -> Any:
        return replace(section, **{key: bare(getattr(section, key)) for key in keys})

    return replace(
        options,
        image=without_folders(options.image, "subtract_model"),
        solutions=tuple(without_folders(entry, "file") for entry in options.solutions),
        facets=without_folders(options.facets, "regions", "directions"),
        deconvolve=without_folders(options.deconvolve, "mask", "initial_model"),
    )
