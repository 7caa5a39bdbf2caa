"""A folder of its own for each run."""

import os
import tempfile
from itertools import count
from pathlib import Path

from sklearn_surrogates._utils.errors import explain


def checked_workdir(workdir: str | os.PathLike[str] | None) -> Path | None:
    """As an absolute path, since `fun` or a worker may change its working directory."""
    if workdir is None:
        return None
    if not isinstance(workdir, str | os.PathLike) or not os.fspath(workdir):
        raise ValueError(f"workdir must be the path of a folder, such as 'runs'; got {workdir!r}.")
    return Path(workdir).expanduser().absolute()


def prepare(workdir: Path) -> None:
    """Make it, and show that it can be written, before any point is asked."""
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        os.rmdir(tempfile.mkdtemp(dir=workdir))
    except OSError as error:
        explain(error, f"workdir must be a folder that can be written, and {workdir} is not.")
        raise


def new_folder(workdir: Path, number: int) -> Path:
    """One that did not exist, for the ask `number`. A second try at a point ends in -2.

    Folders count from 1, as runs do in the status and the plots.
    """
    workdir.mkdir(parents=True, exist_ok=True)
    for attempt in count(1):
        folder = workdir / (f"run-{number + 1:04d}" + f"-{attempt}" * (attempt > 1))
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
