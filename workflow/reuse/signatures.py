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
    shaping["report"] = dump_options(options) | {"ms": None, "output": None, "resources": None}
    return shaping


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
        solutions=tuple(without_folders(entry, "file") for entry in options.solutions),
        facets=without_folders(options.facets, "regions", "directions"),
        deconvolve=without_folders(options.deconvolve, "mask", "initial_model"),
    )
