"""python -m sklearn_surrogates, and the plots of limits."""

import csv
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sklearn_surrogates import plot
from sklearn_surrogates.__main__ import main
from sklearn_surrogates._report import as_csv
from sklearn_surrogates.optimize import EGO, MultiObjectiveEGO

pyplot = pytest.importorskip("matplotlib.pyplot")
BOUNDS = {"width": (1, 3), "depth": (1, 3)}
LIMITS = {"stress": (None, 160e6), "slender": (0.5, 2)}
MARKUP = "<script>alert(1)</script> \x1b[2J"


def beam(x):
    width, depth = x["width"], x["depth"]
    stress = 640e6 / (width + depth)
    return {
        "mass": width + 2 * depth,
        "stress": stress,
        "slender": depth - width + 1,
        "job": MARKUP,
    }


def study(cls=EGO, objective="mass", **options):
    optimizer = cls(BOUNDS, objective=objective, limits=LIMITS, random_state=0, **options)
    X = [{"width": w, "depth": d} for w in (1, 1.7, 2.5, 3) for d in (1, 1.6, 2.5, 3)]
    optimizer.tell(X, list(map(beam, X)))
    optimizer.tell({"width": 2, "depth": 2}, None, cause=MARKUP)
    return optimizer


@pytest.fixture
def path(tmp_path):
    with study(journal=(path := tmp_path / "<b>.jsonl"), n_initial=20) as optimizer:
        optimizer.ask()
    yield path
    pyplot.close("all")


def test_the_status_has_runs_failures_pending_points_and_margins(path):
    done = subprocess.run(
        [sys.executable, "-m", "sklearn_surrogates", path], capture_output=True, text=True
    )
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert (done.returncode, done.stderr) == (0, "") and "\x1b" not in done.stdout
    assert "17 runs: 5 feasible, 1 failed; 1 pending." in lines
    assert {"Best design, run 7", "mass 6.7 minimized", "width 1.7", "Pending points"} <= {*lines}
    assert "stress 1.52381e+08 <= 1.6e+08 7.619e+06 4.76% met" in lines
    assert "slender 1.8 0.5 to 2 0.2 10.00% met" in lines
    assert r"1 <script>alert(1)</script> \x1b[2J 17" in lines


def test_the_status_of_a_front_of_no_feasible_run_and_of_no_run(tmp_path, capsys):
    study(MultiObjectiveEGO, ["mass", "stress"], journal=tmp_path / "front")
    optimizer = EGO(BOUNDS, objective="mass", limits=LIMITS, journal=tmp_path / "none")
    assert main([str(tmp_path / "none"), "--html", str(tmp_path / "a")]) == 0
    optimizer.tell(x := {"width": 1, "depth": 1}, beam(x))
    assert main([str(tmp_path / "none")]) == main([str(tmp_path / "front")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "0 runs" in text and "Pareto set mass stress" in text and "Best design" not in text
    assert "stress 3.2e+08 <= 1.6e+08 -1.6e+08 -100.00% broken" in text


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_file_in_which_text_stays_text(path):
    html, table = path.with_suffix(".html"), path.with_suffix(".csv")
    assert main([str(path), "--html", str(html), "--csv", str(table)]) == 0
    page = Page(text := html.read_text("utf-8"))
    assert not page.tags & {"script", "b", "link"} and not re.search(r"https?:|url\(", text)
    assert "<script>alert(1)</script>" in page.text and "<b>.jsonl" in page.text
    assert len(page.sources) == 6 and all(one.startswith("data:image/png") for one in page.sources)
    with table.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["stress"]) for row in rows[:-1]] == [*study().result().history["stress"][:-1]]
    assert (rows[-1]["stress"], rows[-1]["cause"]) == ("", MARKUP)


@settings(max_examples=40, deadline=None, derandomize=True)
@example(" =a")
@given(st.text("=+-@\t\r\n ,\"'a1", min_size=1, max_size=4))
def test_no_cell_of_the_csv_is_a_formula(text):
    optimizer = EGO([(-1, 1)], objective="mass")
    optimizer.tell([-0.5], {"mass": -3.0, text: text})
    header, row = csv.reader(as_csv(optimizer.result()).splitlines(keepends=True))
    assert row[:3] == ["-0.5", "-3.0", "-3.0"]
    for cell in (header[3], row[3]):
        assert cell in (text, f"'{text}") and not re.match(r"\s*[=+\-@]|[\t\r]", cell)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "There is no journal"),
        (["."], "is no file"),
        (["binary"], "not a journal. Name the file that"),
        (["<b>.jsonl", "--csv", "-"], "standard output"),
        (["<b>.jsonl", "--csv", "<b>.jsonl"], "is a journal"),
        (["<b>.jsonl", "--html", "no/folder.html"], "cannot be written"),
        (["<b>.jsonl", "--html", "a", "--csv", "./a"], "same file"),
        (["missing", "--csv", "a"], "There is no journal"),
    ],
)
def test_a_bad_path_gets_one_line_and_changes_nothing(
    arguments, message, path, capsys, monkeypatch
):
    monkeypatch.chdir(path.parent)
    path.with_name("binary").write_bytes(bytes(range(250, 0, -1)))
    files = {file: file.read_bytes() for file in path.parent.iterdir()}
    assert main(arguments) == 1
    out, error = capsys.readouterr()
    assert not out and message in error and error.count("\n") == 1
    assert files == {file: file.read_bytes() for file in path.parent.iterdir()}


def test_limits_are_drawn_in_their_own_units(path):
    result = study().result()
    stress, slender = plot.limits(result)
    levels = [line.get_ydata()[0] for line in slender.lines[:2]]
    assert levels == [0.5, 2] and stress.lines[0].get_ydata()[0] == 160e6
    feasible = stress.collections[0].get_offsets()[:, 1]
    assert feasible.tolist() == result.history["stress"][result.history["feasible"]].tolist()
    assert stress.lines[-1].get_xydata().tolist() == [[7, 640e6 / 4.2]]
    assert "breaks stress ≤ 1.6e+08" in plot.convergence(result).get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="objective= and limits="):
        plot.limits(EGO(BOUNDS).result())
    with pytest.raises(ValueError, match="some of those with limits"):
        plot.limits(result, outputs=["mass"])


def test_the_design_space_is_grey_where_a_limit_is_broken(path):
    result = study().result()
    ax = plot.design_space(result)
    (grey,) = [one for one in ax.collections if one.get_zorder() == 1.5]
    for x in [(1.2, 1.2), (1.2, 2.95), (2.9, 1.6), (2.3, 2.3), (2.9, 2.9), (1.9, 2.6)]:
        out = beam(dict(zip(BOUNDS, x)))
        is_broken = out["stress"] > 160e6 or not 0.5 <= out["slender"] <= 2
        assert grey.get_paths()[0].contains_point(x) == is_broken, x
    ax = plot.design_space(result, features=["depth"], at={"width": 1.8})
    edges = [line.get_xdata()[0] for line in ax.lines if len(line.get_xdata()) == 2]
    assert np.sort(edges) == pytest.approx([1.3, 2.2, 2.8], abs=0.02)
    with pytest.raises(ValueError, match="one or two of"):
        plot.design_space(result, features=["mass"])


def test_a_limit_that_is_reached_all_over_a_map_has_no_edge(path):
    optimizer = EGO([(0, 1)] * 3, objective="mass", limits={"heat": (None, 1.5)}, random_state=0)
    X = np.vstack([np.random.default_rng(0).uniform(0.1, 1, (11, 3)), [0, 0, 0.5]])
    optimizer.tell(X, [{"mass": x[0] + x[1], "heat": np.sqrt(2 + x[2] ** 2)} for x in X])
    labels = plot.design_space(optimizer.result()).get_legend_handles_labels()[1]
    assert "heat ≤ 1.5\nreached all over" in labels and "predicted infeasible" not in labels


def test_the_status_tells_an_estimate_from_a_run_and_numbers_the_front(tmp_path, capsys):
    with EGO([(0, 1)], objective="mass", noisy=True, journal=tmp_path / "noisy") as optimizer:
        X = np.repeat([[0.0], [0.5], [1.0]], 2, axis=0)
        optimizer.tell(X, {"mass": [1, 1.2, 2, 2.3, 3.1, 3]})
    study(MultiObjectiveEGO, ["mass", "stress"], journal=tmp_path / "front").close()
    assert main([str(tmp_path / "noisy")]) == main([str(tmp_path / "front")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert re.search(r"minimized; the model's estimate, where the run gave 1(\.2)? x0", text)
    assert "(0.5 to 2) run 6.7 1.52381e+08 1.7 2.5 1.8 7 " in text
