"""Leaves a work folder with only what can be trusted and built on, whatever happened to it since the last run."""

import json
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.planning.cycles import Step, walk_on_disk
from facetflow.workflow.planning.layout import RECORD_SUFFIX, Layout, record_of, shard_names
from facetflow.workflow.planning.plan import Plan

_PARTIAL = ".*.partial"


def remove_untrusted(files: Layout) -> None:
    """Remove partial files, products whose job did not end, and products damaged or changed since."""
    for path in [*files.root.glob(_PARTIAL), *(files.root / "images").rglob(_PARTIAL), *_work_files(files, _PARTIAL)]:
        path.unlink()
    for record in _work_files(files, f"*{RECORD_SUFFIX}"):
        if not _is_json(record):
            record.unlink()
    for product in [*_work_files(files, "*.h5"), *_verdicts(files), *files.work.glob(files.facet_regions.name)]:
        record = _vouching_record(product)
        if not record.exists():
            product.unlink(missing_ok=True)
        elif not _is_whole(product) or product.stat().st_mtime_ns > record.stat().st_mtime_ns:
            log.logger.info("%s was damaged or changed after it was made, and is discarded.", product)
            product.unlink()
    for record in files.work.glob(f"cycle*/*{RECORD_SUFFIX}"):
        verdict = record.with_name(record.name.replace(RECORD_SUFFIX, ".json"))
        if verdict.stem in ("verdict", "assessment") and not verdict.exists():
            record.unlink()
    if files.restore_record.exists():
        delivered = json.loads(files.restore_record.read_text())["facts"].get("files", [])
        if not all((files.root / name).exists() for name in delivered):
            files.restore_record.unlink()


def step_back(plan: Plan) -> None:
    """Drop verdicts until the last one has all its files.

    Snakemake would make a missing file again, but then every cycle after it too, on verdicts that it has already read.
    """
    files = plan.files
    steps = walk_on_disk(files, plan.options)
    judged = [(step, verdict) for step, verdict in steps if verdict]
    needed = [
        files.facets,
        files.visibilities(0),
        *map(files.jones, range(len(plan.found.sets))),
        *_psfs(plan, Step(0)),
    ]
    whole = all(path.exists() for path in needed)
    needed_to_go_on = [files.weights, *map(files.visibilities, range(len(plan.found.sets)))]
    needed_to_go_on += [path for step, _ in judged for path in _psfs(plan, step)]
    can_go_on = whole and all(path.exists() for path in needed_to_go_on)
    for index, (step, verdict) in reversed(list(enumerate(judged))):
        is_last = index == len(steps) - 1
        if (whole if is_last else can_go_on) and all(path.exists() for path in verdict.needed):
            return
        step.verdict(files).unlink()
        record_of(step.verdict(files)).unlink()


def remove_unused(plan: Plan) -> None:
    """Remove what was made for sets or shards that the run no longer has."""
    files = plan.files
    for folder in (files.visibilities(0).parent, files.jones(0).parent):
        for path in folder.glob("*"):
            if (index := path.name.partition(".")[0]).isdecimal() and int(index) >= len(plan.found.sets):
                path.unlink()
    for pattern, count in (("psf/*/*of*.h5", plan.psf_shards), ("cycle*/*-*of*.h5", plan.shards)):
        for path in files.work.glob(pattern):
            if not path.stem.endswith(f"of{count}"):
                path.unlink()


def _psfs(plan: Plan, step: Step) -> list[Path]:
    return [plan.files.psfs(step.sparsify, shard) for shard in shard_names(plan.psf_shards)]


def _work_files(files: Layout, pattern: str) -> list[Path]:
    prediction = Layout(files.root, predicts=True).work
    return [path for path in files.work.rglob(pattern) if not path.is_relative_to(prediction)]


def _verdicts(files: Layout) -> list[Path]:
    return [path for kind in ("verdict", "assessment") for path in files.work.glob(f"cycle*/{kind}.json")]


def _vouching_record(product: Path) -> Path:
    """A cycle's model and mask come with its verdict."""
    for kind in ("verdict", "assessment"):
        if product in Layout.model_and_mask(product.with_name(f"{kind}.json")):
            return record_of(product.with_name(kind))
    return record_of(product)


def _is_json(path: Path) -> bool:
    try:
        return isinstance(json.loads(path.read_bytes()), dict)
    except ValueError:
        return False


def _is_whole(product: Path) -> bool:
    if product.suffix != ".h5":
        return product.suffix != ".json" or _is_json(product)
    from facetflow.stages.core.products.base import open_hdf5

    try:
        open_hdf5(product).close()
    except InputError:
        return False
    return True
