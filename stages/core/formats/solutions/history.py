"""What an H5parm table's HISTORY attributes say of its making. DP3 and LoSoTo write one for each step."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_MADE_FROM = re.compile(r"(?:operation from|DUPLICATE from table) (\S+?)\.?$")
_SUBTRACTED = re.compile(r"RESIDUALS by subtracting tables (.*)")


@dataclass(frozen=True)
class History:
    dp3_step: str | None = None  # the solver's step and parset, which the tables of one solve share
    made_from: str | None = None  # the table that LoSoTo copied, or fitted this one to
    clock_tec_fit: bool = False  # from LoSoTo's CLOCKTEC, which does not name the phase table that it fitted
    subtracted: tuple[str, ...] = ()  # the tables that LoSoTo's RESIDUALS took out of this one


def parse_history(entries: Iterable[str]) -> History:
    step, source, clock_tec_fit = None, None, False
    subtracted: list[str] = []
    for entry in entries:
        first_line, _, rest = entry.partition("\n")
        if re.search(r"CREATE by (DP3|N?DPPP)", first_line):
            step = rest
        elif match := _MADE_FROM.search(first_line):
            source = match[1]
        elif match := _SUBTRACTED.search(first_line):
            subtracted += match[1].split()
        clock_tec_fit |= "CLOCKTECFIT" in first_line
    return History(step, source, clock_tec_fit, tuple(subtracted))
