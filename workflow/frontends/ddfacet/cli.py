"""facetflow-ddf: the workflow behind DDFacet's command line."""

import logging
import os
import shlex
import sys
import textwrap
from collections.abc import Sequence

from facetflow.stages.core.version import VERSION

_PROGRAM = "facetflow-ddf"
_HELP = f"""\
usage: {_PROGRAM} [PARSET] [--Section-Key=VALUE ...] [--print-config]

This is facetflow {VERSION}, and not DDFacet. It takes DDF.py's options, and writes DDFacet's files.
Output-Mode is Clean, Dirty, PSF, Dirty+PSF, Predict or RestoreAndShift. An option that would change the result and
cannot be honoured is refused before any work. The manual's page on DDFacet lists those, and what differs.

  --print-config  Print the facetflow config for these options, with the fate of each, and stop.
  --version       Print facetflow's version.

Options, with their defaults:
"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or {"-h", "--help"} & set(words):
        print(_help())
        return 0
    if "--version" in words:
        print(f"facetflow {VERSION}")
        return 0
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # an idle pool of threads costs time at every start
    from facetflow.stages.core.runtime import log
    from facetflow.stages.core.stage import exit_status

    logging.basicConfig(format="%(message)s")
    log.logger.setLevel(logging.INFO)
    return exit_status(_PROGRAM, lambda: _act(words))


def _act(words: list[str]) -> None:
    from facetflow.workflow.frontends.ddfacet.command_line import read_command_line
    from facetflow.workflow.frontends.ddfacet.parset import config_text
    from facetflow.workflow.frontends.ddfacet.request import read_request

    request = read_request(read_command_line([word for word in words if word != "--print-config"]))
    if "--print-config" in words:
        print(config_text(request.translation, f"What {_PROGRAM} would run, with DDFacet's defaults."), end="")
        return
    from facetflow.workflow.frontends.ddfacet.carry_out import carry_out

    carry_out(request, shlex.join([_PROGRAM, *words]))


def _help() -> str:
    from facetflow.workflow.frontends.ddfacet.defaults import DEFAULTS

    options = " ".join(f"--{name}={text}" for name, text in DEFAULTS.items())
    return _HELP + textwrap.fill(options, 118, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
