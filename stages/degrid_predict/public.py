"""What the workflow may use of degrid-predict."""

from facetflow.stages.degrid_predict.column_checks import check_column

__all__ = ["check_column"]
