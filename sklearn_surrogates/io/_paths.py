"""The user's path, and a write to it that is whole or not at all."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def checked_path(path: object, call: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, as in {call}; got {type(path)}.")
    # Path drops the last slash, and would make a file of that name.
    if (text := os.fspath(path)).endswith(("/", os.sep)):
        raise ValueError(f"{text!r} names a folder. Give the name of a file, as in {call}.")
    return Path(os.path.expanduser(text))


def check_target(path: Path) -> None:
    """Refuse a path that cannot become a file, before any work is spent on its contents."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it.")
    # A script is often named for its model, and so is the exported module.
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    if script and path.resolve() == Path(script).resolve():
        raise ValueError(f"{str(path)!r} is the script that is running. Give another name.")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is complete and on the disk."""
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            # First, so that a private file's contents are never open to others.
            with suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
