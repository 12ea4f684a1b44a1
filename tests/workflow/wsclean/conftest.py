import shlex
from importlib import import_module

import pytest

from facetflow.workflow.frontends.wsclean.cli import main
from support.wsclean import copy_field, write_field


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    import_module("snakemake.cli")  # it keeps the stdout that it finds, which must outlast any one test's
    return write_field(tmp_path_factory.mktemp("wsclean"))


@pytest.fixture
def here(original, tmp_path, monkeypatch):
    """A working directory with a copy of the field."""
    monkeypatch.chdir(tmp_path)
    return copy_field(original, tmp_path)


@pytest.fixture
def wsclean(here, capfd, caplog):
    """Runs a command line and returns what it printed. In this process, as the imports would cost more than the run."""

    def run(line):
        status = main(shlex.split(line))
        printed = "".join([*capfd.readouterr(), *caplog.messages])
        assert status == 0, printed
        return printed

    return run
