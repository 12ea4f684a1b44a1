"""What the workflow may use of restore."""

from facetflow.stages.restore.files import result_names
from facetflow.stages.restore.needs import memory_needed

COMMAND_VARIABLE = "FACETFLOW_COMMAND"  # of the environment: the command that started the run, for the headers

__all__ = ["COMMAND_VARIABLE", "memory_needed", "result_names"]
