"""Which columns of text are categories, and which hold misread numbers or the names of rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

# What people and spreadsheets write for a missing number. "none" is not here: it is often a level.
_MISSING = re.compile(r"|[-\u2013\u2014?.]+|#.*|n[./ ]?[ad]\.?|nan|null|missing|tbd", re.IGNORECASE)
_UNIT = (
    r"%|°\s?[CF]?|deg\s?[CF]?|[kMGm]?(?:Pa|Hz|bar|Wh|Nm|mol)|[kcmµμun]?[mgs]|[kMm][NVWJAlL]"
    r"|rpm|min|h|in|ft|lbs?|psi|ksi|ppm|€|\$|(?<=\s)[NVWJAKCFlLMt]"
)
# A number that no one would use as a name: it has a fraction, an exponent, a bound or a unit.
_MEASUREMENT = re.compile(
    r"[-+\u2212<>~$€£ ]*(?:\d*(?:[.,' ]\d+)+(?:[eE][-+]?\d+)?\s*[^\d\s]{0,6}\d?"
    rf"|\d+[eE][-+]\d+|\d+\s*(?:{_UNIT})(?:[/^]\S+|[23²³])?)|[-+\u2212<>~$€£] ?\d+"
)
# A number that may be a name, as the steel grades 304 and 316L are.
_WHOLE_NUMBER = re.compile(r"\d+\s*[^\W\d]{0,4}")
# A column is one of numbers if this share of its rows are.
_NUMERIC_SHARE = 0.85
# Whole numbers count as names up to this many distinct ones.
_MOST_NUMBERED_LEVELS = 10
# A column names the rows if it has this many labels a row. Fewer rows than the least cannot tell.
_UNIQUE_SHARE, _LEAST_ROWS = 0.9, 5


def check_is_category(name: str, values: Sequence[Any]) -> None:
    """Refuse a column of text that would make a poor model if its values were taken as levels."""
    counts = Counter(str(value).strip() for value in values)
    gaps = [text for text in counts if _MISSING.fullmatch(text)]
    measured = [text for text in counts if _MEASUREMENT.fullmatch(text)]
    numbers = {*measured, *filter(_WHOLE_NUMBER.fullmatch, counts)}
    words = [text for text in counts if text not in numbers and text not in gaps]
    n_numbers, n_words = (sum(counts[text] for text in part) for part in (numbers, words))
    mostly = n_numbers > 0 and n_numbers >= _NUMERIC_SHARE * (n_numbers + n_words)
    many = len(numbers) > max(_MOST_NUMBERED_LEVELS, len(words))
    # A rare word among plain numbers, such as "failed", is a remark and no level.
    remarks = words and all(map(is_number, numbers)) and not re.search(r"\d", "".join(words))
    declare = 'If it is a category, declare it one, as with astype("category").'
    if many or (mostly and (gaps or remarks or 2 * len(measured) >= len(numbers))):
        cause, remedy = _misreading(gaps + words, [text for text in counts if text in numbers])
        raise ValueError(f"Column {name} holds numbers as text, {cause}. {remedy} {declare}")
    if len(values) >= _LEAST_ROWS and len(counts) >= _UNIQUE_SHARE * len(values):
        raise ValueError(
            f"Column {name} has a label for each row ({len(counts)} in {len(values)} rows, such as "
            f"{values[0]!r}), which says nothing about a new row. Drop it, or make it the index. "
            + declare
        )


def _misreading(strays: list[str], numbers: list[str]) -> tuple[str, str]:
    """Why a column of numbers was read as text, and the remedy."""
    if commas := [text for text in numbers if "," in text]:
        remedy = 'Convert it, or read the file with decimal="," or thousands=",".'
        return f"with a comma as in {commas[0]!r}", remedy
    if units := [text for text in numbers if not is_number(text)]:
        return f"with a unit or a symbol as in {units[0]!r}", "Strip that, and convert it."
    if strays:
        return f"because of {strays[0]!r}", "Fill or drop those rows, and convert it."
    return f"such as {numbers[0]!r}", "Convert it, as with astype(float)."


def is_number(text: Any) -> bool:
    try:
        float(text)
    except (TypeError, ValueError):
        return False
    return True
