"""The first promise: what was written against a release keeps working. names.json lists what each one offered."""

import inspect
import json
import re
import tomllib
from pathlib import Path

import pytest

import facetflow
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import walk
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.restore.public import result_names
from facetflow.workflow.cli import build_parser
from facetflow.workflow.executables import stage
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.settings.config import parse_config
from support.runs import CHECKOUT


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/names.json")), ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_commands_keep_their_flags(released):
    installed = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["scripts"]
    subcommands = next(action for action in build_parser()._actions if action.dest == "command").choices
    for command, flags in released["commands"].items():
        program, _, subcommand = command.partition(" ")
        parser = subcommands[subcommand] if subcommand else stage(program.removeprefix("facetflow-")).parser()
        assert program in installed
        assert set(flags) <= {flag for action in parser._actions for flag in action.option_strings}, command
        required = {action.option_strings[0] for action in parser._actions if action.required and action.option_strings}
        assert required <= set(flags), command


def test_config_keys_remain(released):
    assert set(released["keys"]) <= {key for key, _ in [*walk(Options), *walk(SolutionOptions, "solutions.")]}


def test_the_api_keeps_its_names_and_the_order_of_its_parameters(released):
    for name, parameters in released["api"].items():
        value = getattr(facetflow, name)
        if parameters is not None:
            now = list(inspect.signature(value).parameters.values())
            assert [parameter.name for parameter in now[: len(parameters)]] == parameters
            assert all(parameter.default is not parameter.empty for parameter in now[len(parameters) :])


def test_targets_and_results_remain(released):
    rules = re.findall(r"^rule (\w+):", (CHECKOUT / "workflow/rules/targets.smk").read_text(), re.MULTILINE)
    assert set(released["targets"]) <= set(rules)
    options, files = parse_config({"ms": "a.ms", "image": {"size": 64, "cell": "1arcsec"}}), Layout(Path())
    assert set(released["results"]) <= {*result_names(options), *map(str, (files.regions, files.summary, files.report))}


def test_conda_builds_anew_for_this_version():
    assert f"facetflow {facetflow.__version__}\n" in (CHECKOUT / "workflow/envs/stages.yaml").read_text()
