"""Stages called inside another job's process."""

import gc
import inspect
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache, reduce
from typing import Annotated, Any, get_origin

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.stage import Limits
from facetflow.workflow.executables import stage

_SECTIONS = {entry.name for entry in fields(Options)}
_WORTH_A_FULL_COLLECTION = 0.5  # seconds of a stage; a shorter one leaves its garbage in the young generations


class Caller:
    """Gives each stage its share of the options, and keeps its record in place of showing its log."""

    def __init__(self, options: Options, limits: Limits) -> None:
        self.options, self._limits = options, limits
        self.records: list[log.Record] = []

    def __call__(self, name: str, **files: Any) -> log.Record:
        called, parameters = stage(name), _parameters(name)
        shared = {key: getattr(self.options, key) for key in parameters & _SECTIONS}
        settings = {
            key: entry.metadata["kind"].dump(reduce(getattr, key.split("."), self.options))
            for key, entry in called.declared().items()
        }
        with own_record(name, settings) as record:
            self.records.append(record)
            called.run(**files, **shared, **({"limits": self._limits} if "limits" in parameters else {}))
        # Reference cycles hold a stage's arrays, and too few objects are made for Python to look for them in time.
        gc.collect(2 if record.cpu_s > _WORTH_A_FULL_COLLECTION else 1)
        return record

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for record in self.records for warning in record.warnings))


@contextmanager
def own_record(name: str, settings: dict[str, Any]) -> Iterator[log.Record]:
    """What is noted or warned of meanwhile is kept from the job's record and log. It is in this record afterwards."""
    outer, was_disabled = dict(vars(log.record)), log.logger.disabled
    record = log.Record(name, outer["command"], settings)
    vars(log.record).update(vars(record))
    log.logger.disabled = True
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        yield record
    finally:
        vars(record).update(vars(log.record), wall_s=time.perf_counter() - wall, cpu_s=time.process_time() - cpu)
        vars(log.record).update(outer)
        log.logger.disabled = was_disabled


@cache
def _parameters(name: str) -> set[str]:
    """Those that are no flags of their own."""
    parameters = inspect.signature(stage(name).run).parameters
    return {key for key, parameter in parameters.items() if get_origin(parameter.annotation) is not Annotated}
