"""The history as CSV."""

import csv
import io
import json
import math
from typing import Any

from scipy.optimize import OptimizeResult

# A spreadsheet runs a cell that begins with one of these, also after blanks or in full width.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _cell(value: Any) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return value
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return "'" * is_formula + text.replace("\0", r"\x00")


def as_csv(result: OptimizeResult) -> str:
    """A row for each run, with numbers in full. Text that looks like a formula gains a quote."""
    writer = csv.writer(file := io.StringIO())
    writer.writerow(map(_cell, result.history))
    for row in zip(*(column.tolist() for column in result.history.values())):
        writer.writerow(map(_cell, row))
    return file.getvalue()
