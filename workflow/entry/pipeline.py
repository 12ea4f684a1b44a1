"""All that the rules ask about a run. A dry run or a graph asks too, so asking changes nothing."""

import logging
import sys
from collections.abc import Callable
from typing import TypeVar

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import exit_status
from facetflow.workflow.planning.plan import Plan, Run
from facetflow.workflow.reuse.ledger import Ledger
from facetflow.workflow.reuse.scratch import arm_trigger
from facetflow.workflow.reuse.upkeep import clear_the_way, put_times_in_order
from facetflow.workflow.running.lock import hold_lock

Result = TypeVar("Result")
handed_over: list["Pipeline"] = []  # by `facetflow run`, which has Snakemake in its own process


class Pipeline:
    """A run whose inputs exist and have been checked.

    `claim` locks the output folder at once, for a caller that knows it is no mere question.
    `in_job` is for Snakemake inside a cluster's job, which has been told what to run and needs no ledger.
    """

    checks_later = False

    def __init__(self, run: Run, claim: bool = False, in_job: bool = False) -> None:
        self.run, self.in_job = run, in_job
        self._locked = False
        if claim:
            self._lock()
        self.ledgers = {} if in_job else {name: Ledger(plan) for name, plan in run.plans.items()}
        # Fields whose file times Snakemake must ignore.
        self.misdated = set() if self.checks_later else {n for n, one in self.ledgers.items() if one.times_mislead()}
        while claim and self.misdated:
            put_times_in_order(self.ledgers[self.misdated.pop()])
        for ledger in self.ledgers.values():
            checks_output = [ledger.files.plan] * self.checks_later
            arm_trigger(ledger.files, [*ledger.leftovers(), *ledger.outdated_results(), *checks_output])

    def plan(self, field: str) -> Plan:
        return self.run.plans[field]

    def all_options(self) -> list[Options]:
        return [plan.options for plan in self.run.plans.values()]

    def begin(self) -> None:
        """Before the first job."""
        if not self._locked:
            self._lock()
            if any(Ledger(self.plan(name)).current != one.current for name, one in self.ledgers.items()):
                raise InputError(f"another run changed {self.run.files.root} while this one started. Start it again.")
        for name in self.misdated:
            put_times_in_order(self.ledgers[name])
        for name, ledger in self.ledgers.items():
            clear_the_way(self.plan(name), ledger)
        self.run.write()  # a cluster's jobs read it, instead of checking everything again

    def _lock(self) -> None:
        for files in dict.fromkeys([self.run.files, *(plan.files for plan in self.run.plans.values())]):
            hold_lock(files)
        self._locked = True


def hand_to_snakefile(pipeline: Pipeline) -> None:
    handed_over[:] = [pipeline]


def or_exit(action: Callable[[], Result]) -> Result:
    """Inside a Snakefile, where an exception would be shown with its traceback."""
    if not log.logger.handlers:
        log.logger.addHandler(logging.StreamHandler())
        log.logger.setLevel(logging.INFO)
        log.logger.propagate = False
    results: list[Result] = []
    if status := exit_status("facetflow", lambda: results.append(action())):
        sys.exit(status)
    return results[0]
