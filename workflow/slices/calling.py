"""Stages called inside another job's process."""

import inspect
import time
from dataclasses import fields
from functools import cache, reduce
from typing import Annotated, Any, get_origin

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.stage import Limits
from facetflow.workflow.executables import stage

_SECTIONS = {entry.name for entry in fields(Options)}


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
        outer, was_disabled = dict(vars(log.record)), log.logger.disabled
        vars(log.record).update(vars(log.Record(name, outer["command"], settings)))
        log.logger.disabled = True
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            called.run(**files, **shared, **({"limits": self._limits} if "limits" in parameters else {}))
        finally:
            record = log.Record(**vars(log.record))
            record.wall_s, record.cpu_s = time.perf_counter() - wall, time.process_time() - cpu
            self.records.append(record)
            vars(log.record).update(outer)
            log.logger.disabled = was_disabled
        return record

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for record in self.records for warning in record.warnings))


@cache
def _parameters(name: str) -> set[str]:
    """Those that are no flags of their own."""
    parameters = inspect.signature(stage(name).run).parameters
    return {key for key, parameter in parameters.items() if get_origin(parameter.annotation) is not Annotated}
