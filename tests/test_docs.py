"""The Python blocks of the README and of each page run, in order, as one script."""

import os
import re
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest
import sklearn

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^\.\. code-block:: python\n((?:\n|   .*\n)+)", re.MULTILINE)
PAGES = sorted(ROOT.glob("doc/*.rst"))


def blocks(page):
    return [dedent(block) for block in BLOCK.findall(page.read_text(encoding="utf-8"))]


def test_the_readme_runs_in_a_new_process(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(blocks(ROOT / "README.rst"))],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    # In this process, since importing the library takes longer than most pages do.
    monkeypatch.chdir(tmp_path)
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    names = {"__name__": "__main__"}
    try:
        with sklearn.config_context(), matplotlib.rc_context():
            exec(compile("\n".join(blocks(page)), f"<{page.name}>", "exec"), names)
    finally:
        pytest.importorskip("matplotlib.pyplot").close("all")
    assert names.keys() > {"__name__", "__builtins__"}
