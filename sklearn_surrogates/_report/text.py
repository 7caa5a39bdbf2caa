"""The status of a study for a terminal."""

from collections.abc import Iterator

from scipy.optimize import OptimizeResult

from sklearn_surrogates._report.status import Section, headline, printable, sections

# A terminal shows so many rows of a section and letters of a cell. The page has the rest.
_MOST_ROWS, _LONGEST_CELL = 40, 200
# One long cell, such as a path, must not push the others of its column apart.
_WIDEST = 48


def _cell(text: str) -> str:
    return printable(text[:_LONGEST_CELL]) + "..." * (len(text) > _LONGEST_CELL)


def _lines(section: Section) -> Iterator[str]:
    table = [section.header] * bool(section.header) + [*section.rows[:_MOST_ROWS]]
    cells = [list(map(_cell, row)) for row in table]
    widths = [max((len(c) for c in one if len(c) <= _WIDEST), default=0) for one in zip(*cells)]
    yield from ("", section.title)
    for row in cells:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if (n_more := len(section.rows) - _MOST_ROWS) > 0:
        yield f"  and {n_more} more"


def as_text(result: OptimizeResult, name: str) -> str:
    title = name + f" ({result.optimizer})" * bool(result.optimizer)
    lines = [printable(title), headline(result), printable(result.message)]
    return "\n".join(lines + [line for section in sections(result) for line in _lines(section)])
