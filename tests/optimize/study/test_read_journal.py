"""A study's result from its journal alone."""

import json
import shutil
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from optimizers import EVERY, PANEL, SQUARE, bowl, decay, make, objectives, panel
from scipy import stats

from sklearn_surrogates import optimize
from sklearn_surrogates._probability.records import read_distribution, write_distribution
from sklearn_surrogates._report import as_text
from sklearn_surrogates.optimize import EGO, JournalError, read_journal
from sklearn_surrogates.sampling import Joint

DATA = Path(__file__).parents[2] / "data"
NAMED = DATA / "journal_v3_named.jsonl"
POINTS = np.random.default_rng(0).uniform(*np.transpose(SQUARE), (9, 2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


def assert_reads_as(optimizer, path, *more):
    files = {file: file.read_bytes() for file in path.parent.iterdir()}
    found, result = read_journal(path), optimizer.result()
    assert found.keys() >= result.keys()
    for key in ("x", "fun", "success", "message", "history", "names", "cost", "n_refits", *more):
        np.testing.assert_equal(found[key], result[key], err_msg=key)
    np.testing.assert_equal(found.pending, optimizer.pending)
    assert files == {file: file.read_bytes() for file in path.parent.iterdir()}
    return found


@pytest.mark.parametrize("cls", EVERY)
def test_each_optimizer_is_read_while_it_holds_the_lock(cls, path):
    optimizer = make(cls, n_constraints=1, constraint_tol=0.5, n_initial=4, journal=path)
    for x in POINTS[:4]:
        optimizer.tell(x, objectives(cls, bowl(x)), constraints=x[0])
    optimizer.tell(optimizer.ask(), None, cause="no mesh")
    optimizer.discard(1)
    optimizer.set_bounds([(-3, 1), (0, 3)])
    assert assert_reads_as(optimizer, path).optimizer == cls.__name__


def test_mixed_variables_costs_and_noise(tmp_path):
    bounds = PANEL | {"bolts": optimize.Integer(1, 99, log=True)}
    mixed = make(EGO, bounds, n_constraints=1, journal=tmp_path / "mixed")
    mixed.run(panel, 4), mixed.ask()
    assert_reads_as(mixed, tmp_path / "mixed")
    costly = make(EGO, {"x0": (0, 1)}, costs=[1, 10], maximize=True, journal=tmp_path / "costly")
    costly.tell([{"x0": 0.2}, {"x0": 0.4}], [9, 1], fidelity=[0, 1])
    assert assert_reads_as(costly, tmp_path / "costly").x == {"x0": 0.4}
    noisy = make(EGO, noisy=True, journal=tmp_path / "noisy")
    noisy.tell([*POINTS, *POINTS], np.tile(POINTS[:, 0], 2) + np.repeat([-0.3, 0.3], 9))
    assert assert_reads_as(noisy, tmp_path / "noisy").fun > min(POINTS[:, 0]) - 0.3


def test_it_judges_as_the_last_writer_did(path):
    def simulate(x):
        return {"mass": bowl(x), "sag": x[1]}

    make(EGO, objective="mass", limits={"sag": (None, 3)}, journal=path).run(simulate, 5)
    other = make(EGO, objective="sag", limits={"mass": (2, 1e3)}, journal=path)
    assert read_journal(path).limits == {"sag": (None, 3)}
    other.run(simulate, 5)
    found = assert_reads_as(other, path, "outputs", "limits")
    assert found.tolerances == {"mass": pytest.approx([2e-6, 998e-6])}


@pytest.mark.filterwarnings("ignore:1 told point")
def test_a_run_that_breaks_a_known_constraint_is_not_read_as_the_best(path):
    optimizer = make(EGO, known_constraints=lambda x: x[0], journal=path)
    optimizer.tell([[1, 1], [-1, 1]], [0, 5])
    assert assert_reads_as(optimizer, path).fun == 5
    optimizer.close()
    make(EGO, journal=path).run(bowl, 2)
    assert read_journal(path).fun == 0


def test_a_survey_keeps_its_distributions(path):
    samples = np.random.default_rng(0).multivariate_normal([0, 1.5], [[0.2, 0.1], [0.1, 0.1]], 50)
    inputs = Joint.from_samples(samples)
    optimizer = make(optimize.AdaptiveSampling, distributions=inputs, journal=path)
    optimizer.tell(POINTS, list(map(bowl, POINTS)))
    found = assert_reads_as(optimizer, path)
    assert found.error == pytest.approx(optimizer.result().error, rel=1e-3)


def test_a_robust_design_is_read_as_its_design_and_never_as_a_run(path):
    def rod(x):
        return {"mass": x["area"], "stress": x["force"] / x["area"]}

    inputs = {"force": stats.norm(100, 10), "area": Parabolic(a=0, b=1)(-0.075, 0.1)}
    options = {"objective": "mass", "limits": {"stress": (None, 50)}, "random_state": 0}
    start = partial(optimize.RobustDesign, {"area": (1, 4)}, inputs, 0.01, 0.9, **options)
    result, found = start(journal=path).run(rod, 7), read_journal(path)
    assert found.x == pytest.approx(result.x, rel=1e-3) and list(found.x) == ["area"]
    assert found.probability == pytest.approx(result.probability, rel=0.05)
    text = as_text(found, path.name)
    assert "chance of breaking" in text and "Best design" not in text and "margin" not in text
    start(journal=path, known_constraints=lambda x: 3 - x["area"]).discard(0)
    assert read_journal(path).x is None and read_journal(path).nfev == 7


def test_a_calibration_with_limits_keeps_each_output_once(path):
    def simulate(x):
        return {"trace": decay(x), "start": x[1], "job": "a17"}

    start = partial(make, optimize.Calibration, observed={"trace": decay([1, 2])}, sigma=0.1)
    start(limits={}, journal=path).run(simulate, 2)
    (optimizer := start(limits={"start": (None, 1)}, journal=path)).run(simulate, 3)
    found = assert_reads_as(optimizer, path, "outputs")
    assert found.names["outputs"] == ["start", "trace", "job"] and not found.names["extras"]
    assert found.history["feasible"].tolist() == (found.history["x1"] <= 1).tolist()


class Parabolic(stats.rv_continuous):
    def _ppf(self, q):
        return q ** (1 / 3)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.truncnorm(0, np.inf, scale=2),
        stats.randint(0, 3),
        stats.rv_discrete(values=([1, 4], [0.3, 0.7]))(),
        Parabolic(a=0, b=1, name="norm")(loc=5),
    ],
)
def test_a_distribution_comes_back_from_json(distribution):
    text = json.dumps(write_distribution(distribution), allow_nan=False)
    shares = [1e-6, 0.01, 0.25, 0.6, 0.999]
    found = read_distribution(json.loads(text)).ppf(shares)
    assert found == pytest.approx(distribution.ppf(shares), abs=1e-4)


@pytest.mark.parametrize("sample", sorted({*DATA.rglob("*.jsonl")} - {NAMED}), ids=lambda p: p.name)
def test_a_journal_of_any_version_is_read_and_left_alone(sample, path):
    shutil.copy(sample, path)
    records = list(map(json.loads, filter(None, path.read_text("utf-8").splitlines())))
    found, runs = read_journal(path), [r["runs"] for r in records if r.get("event") == "tell"]
    withdrawn = sum(len(r["runs"]) for r in records if r.get("event") == "outage")
    assert found.nfev == sum(map(len, runs)) - withdrawn and found.success
    assert found.fun in [run["y"][0] for told in runs for run in told]
    assert path.read_bytes() == sample.read_bytes() and list(path.parent.iterdir()) == [path]


def test_the_sample_of_named_outputs_means_what_it_did():
    found = read_journal(NAMED)
    assert found.outputs == {"mass": 2.5, "stress": 90e6, "job": "a17"}
    assert found.history["cause"].tolist() == ["", "", "no mesh", ""]
    assert found.history["life"][0] == np.inf and found.history["seconds"][1] == 3600.5


def test_costs_that_an_old_journal_lacks_are_not_made_up(path):
    optimizer = make(EGO, costs=[1, 10], journal=path)
    optimizer.tell([0, 1], 3.0, fidelity=0)
    header, rest = path.read_text().split("\n", 1)
    header = {key: value for key, value in json.loads(header).items() if key != "study"}
    path.write_text(f"{json.dumps(header)}\n{rest}")
    found = read_journal(path)
    assert np.isnan(found.cost) and "cost" not in found.history and found.x is None


def test_a_kind_of_study_that_is_not_known_has_no_best_design(path):
    make(EGO, journal=path).tell([0, 1], 3.0)
    path.write_text(path.read_text().replace('"EGO"', '"Future"'))
    assert read_journal(path).x is None and read_journal(path).history["y"].tolist() == [3]


def test_a_line_that_is_being_written_is_passed_over(path):
    optimizer = make(EGO, objective="mass", journal=path)
    optimizer.tell([0, 1], {"mass": 1})
    start = len(path.read_bytes())
    optimizer.tell([1, 1], {"mass": 2e-9, "log": 'a"{b}é', "fine": True, "gap": None})
    whole = path.read_bytes()
    for end in [start + 1, start + 9, *range(whole.rindex(b"2e-"), len(whole) - 1)]:
        path.write_bytes(whole[:end])
        assert read_journal(path).nfev == 1, whole[start:end]


def test_a_reader_follows_a_writer(path):
    optimizer, counts = make(EGO, journal=path), [0]
    writer = threading.Thread(target=lambda: [optimizer.tell(x, x[0]) for x in [*POINTS] * 4])
    writer.start()
    while writer.is_alive():
        counts.append(read_journal(path).nfev)
    assert counts == sorted(counts) and read_journal(path).nfev == 36


def test_what_is_no_journal_is_refused_and_none_is_begun(path):
    with pytest.raises(FileNotFoundError, match="no journal"):
        read_journal(path)
    assert not list(path.parent.iterdir())
    make(EGO, journal=path)
    header = path.read_text()
    for text, message in [
        ("", "is empty"),
        ("a,b\n", "not a journal"),
        (header.replace('"real"', '"fuzzy"'), "Line 1"),
        (header + '{"event": "study", "study": 3}\n', "Line 2"),
    ]:
        path.write_text(text)
        with pytest.raises(JournalError, match=message):
            read_journal(path)
        assert path.read_text() == text
