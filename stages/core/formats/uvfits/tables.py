"""The part of casacore's table interface that reading a set uses, for tables that casacore does not hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class PlainTable:
    """Columns held in memory."""

    def __init__(self, columns: Mapping[str, Any], keywords: Mapping[str, dict[str, Any]] | None = None) -> None:
        """`keywords` are by column."""
        self._columns, self._keywords = columns, keywords or {}

    def nrows(self) -> int:
        return len(next(iter(self._columns.values())))

    def colnames(self) -> list[str]:
        return list(self._columns)

    def getcol(self, column: str) -> np.ndarray:
        return np.array(self._columns[column])

    def getcell(self, column: str, row: int) -> Any:
        return self._columns[column][row]

    def iscelldefined(self, column: str, row: int) -> bool:
        return True

    def getcolkeywords(self, column: str) -> dict[str, Any]:
        return self._keywords.get(column, {})

    def getkeywords(self) -> dict[str, Any]:
        return {}
