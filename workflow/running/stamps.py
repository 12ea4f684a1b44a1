"""Settings as input files.

Each rule reads one small file, named after a digest of all that shapes its output. New settings give a new file,
newer than the products, so file times alone decide what runs again, and a dry run changes nothing.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import dump_options
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.version import VERSION
from facetflow.workflow.executables import IMAGING_STAGES, stage
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.layout import Layout


def write_stamps(files: Layout, options: Options, found: Findings) -> dict[str, str]:
    """The stamp of each rule, by its stage's name; those of ingest are `ingest-0`, `ingest-1` and so on."""
    stamps = {}
    for name, shaping in _shaping(options, found).items():
        text = json.dumps({"version": VERSION, **shaping}, indent=1)
        path = files.settings / f"{name}.{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"
        if not path.exists() or files.predicts or name in [f"ingest-{index}" for index in found.changed_sets]:
            write_text(path, text)
        stamps[name] = str(path)
    return stamps


def retire_stamps(files: Layout, current: dict[str, str]) -> None:
    """Call before any job runs: going back to earlier settings must make their stamps anew."""
    for path in set(files.settings.glob("*.json")) - set(map(Path, current.values())):
        path.unlink(missing_ok=True)


def _shaping(options: Options, found: Findings) -> dict[str, dict[str, Any]]:
    shaping: dict[str, dict[str, Any]] = {name: {"flags": stage(name).flags(options)} for name in IMAGING_STAGES}
    sets = [str(Path(path).resolve()) for path in found.sets]
    ingest = shaping.pop("ingest")
    for index, path in enumerate(sets):
        shaping[f"ingest-{index}"] = ingest | {"ms": path, "centre_of": sets[0] if len(sets) > 1 else None}
    shaping["weigh"] |= {"sets": len(sets)}
    shaping["tessellate"] |= {"sets": len(sets), "files": [found.digests.get(key) for key in ("facets", "jones")]}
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
    shaping["report"] = dump_options(options) | {"resources": None}
    return shaping
