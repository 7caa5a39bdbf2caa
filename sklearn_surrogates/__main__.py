"""``python -m sklearn_surrogates study.jsonl``: how a study stands, from its journal alone."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from sklearn_surrogates import _report
from sklearn_surrogates._report import printable
from sklearn_surrogates.optimize import read_journal
from sklearn_surrogates.optimize._study import is_journal


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m sklearn_surrogates",
        description="Show how a study stands. Its journal is only read, so it may be running.",
    )
    parser.add_argument("journal", help="the file that the study was given as journal=")
    parser.add_argument("--csv", metavar="FILE", help="write the history, with a row for each run")
    parser.add_argument("--html", metavar="FILE", help="write a report with plots, in one file")
    return parser


def _check_targets(*targets: Path) -> None:
    if len({path.resolve() for path in targets}) < len(targets):
        raise ValueError("--csv and --html name the same file. Give each its own.")
    for path in targets:
        if path == Path("-"):
            raise ValueError("Only the status goes to standard output. Name a file in place of -.")
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")
        if is_journal(path):
            raise ValueError(f"{path} is a journal, and its runs would be lost. Name another file.")


def _use_matplotlib() -> None:
    try:
        import matplotlib
    except ImportError:
        raise ValueError("--html needs matplotlib. Install it, or leave --html out.") from None
    matplotlib.use("Agg")  # a cluster has no display


def _run(journal: str, csv: str | None, html: str | None) -> None:
    targets = {
        kind: Path(p).expanduser() for kind, p in [("csv", csv), ("html", html)] if p is not None
    }
    _check_targets(*targets.values())
    if html is not None:
        _use_matplotlib()
    result, name = read_journal(journal), Path(journal).name
    status = _report.as_text(result, name)
    for kind, path in targets.items():
        text = _report.as_csv(result) if kind == "csv" else _report.page(result, name)
        path.write_bytes(text.encode(errors="backslashreplace"))
    print(status, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            _run(options.journal, options.csv, options.html)
    except BrokenPipeError:  # as from `| head`. Python would flush again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        kind = "" if isinstance(error, OSError | ValueError) else f"{type(error).__name__}: "
        print(f"error: {kind}{printable(str(error))}", file=sys.stderr)
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {printable(message)}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
