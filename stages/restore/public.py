"""What the workflow may use of restore."""

from facetflow.stages.restore.files import INTERVALS, remove_earlier, result_names, table_name
from facetflow.stages.restore.needs import memory_needed

COMMAND_VARIABLE = "FACETFLOW_COMMAND"  # of the environment: the command that started the run, for the headers

__all__ = ["COMMAND_VARIABLE", "INTERVALS", "memory_needed", "remove_earlier", "result_names", "table_name"]
