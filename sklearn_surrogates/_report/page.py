"""The report of a study as one HTML file, which loads nothing and runs nothing."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape

from scipy.optimize import OptimizeResult

from sklearn_surrogates._report.figures import Figure, figures
from sklearn_surrogates._report.status import Section, headline, printable, sections, shown

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1120px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; margin-bottom: 0.2em; overflow-wrap: anywhere; }
h2 { font-size: 1.1em; margin: 1.4em 0 0.4em; }
p { margin: 0.3em 0; }
.row { display: flex; flex-wrap: wrap; gap: 0 2.5em; align-items: flex-start; }
section, figure { max-width: 100%; }
.scroll { overflow: auto; max-height: 30em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.15em 1.1em 0.15em 0; vertical-align: top; white-space: nowrap;
         border-bottom: 1px solid #e4e4e4; }
th { position: sticky; top: 0; background: #fff; color: #555; font-weight: 600; }
td.long { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 22em; max-width: 40em; }
figure { margin: 1.2em 0 0; }
figcaption { color: #555; font-size: 0.9em; max-width: 34em; }
img { max-width: 100%; }
"""
# A cell of more letters is wrapped. One in the table of all runs is cut: the CSV has it whole.
_LONG_CELL, _LONGEST_IN_HISTORY = 60, 60


def _text(text: str) -> str:
    return escape("\n".join(map(printable, text.splitlines())))


def _row(tag: str, cells: Iterable[str]) -> str:
    long = {False: "", True: ' class="long"'}
    parts = (f"<{tag}{long[len(cell) > _LONG_CELL]}>{_text(cell)}</{tag}>" for cell in cells)
    return f"<tr>{''.join(parts)}</tr>"


def _section(section: Section) -> str:
    rows = [_row("th", section.header)] * bool(section.header)
    table = "\n".join(rows + [_row("td", row) for row in section.rows])
    return (
        f"<section><h2>{_text(section.title)}</h2>\n"
        f'<div class="scroll"><table>{table}</table></div></section>'
    )


def _figure(figure: Figure) -> str:
    caption, image = _text(figure.caption), ""
    if figure.png is not None:
        source = f"data:image/png;base64,{b64encode(figure.png).decode()}"
        image = f'<img alt="{caption}" width="{figure.width}" src="{source}">'
    return f"<figure><figcaption>{caption}</figcaption>{image}</figure>"


def _all_runs(result: OptimizeResult) -> Section:
    def cut(text: str) -> str:
        half = _LONGEST_IN_HISTORY // 2
        return text if len(text) <= 2 * half else f"{text[: half - 1]}…{text[-half:]}"

    rows = zip(range(1, result.nfev + 1), *(one.tolist() for one in result.history.values()))
    cells = [[cut(shown(value)) for value in row] for row in rows]
    return Section("All runs", ["run", *result.history], cells)


def page(result: OptimizeResult, name: str) -> str:
    kind = f"{result.optimizer}, " if result.optimizer else ""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{_text(name)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{_text(name)}</h1>",
            f"<p>{_text(kind + headline(result))}</p>",
            f"<p>{_text(result.message)}</p>",
            f'<div class="row">{"".join(map(_section, sections(result)))}</div>',
            f'<div class="row">{"".join(map(_figure, figures(result)))}</div>',
            _section(_all_runs(result)) if result.nfev else "",
            "</body></html>\n",
        ]
    )
