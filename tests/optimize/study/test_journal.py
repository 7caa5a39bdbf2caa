import errno
import json
import os
import pickle
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from optimizers import EVERY, SQUARE, below, bowl, make, objectives, points_of

from sklearn_surrogates.optimize import (
    EGO,
    Categorical,
    Integer,
    JournalError,
    KrigingGradient,
    Real,
)

TESTS = Path(__file__).parents[2]
VERSION_1 = TESTS / "data" / "journal_v1.jsonl"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def written(path):
    make(EGO, journal=path).run(bowl, 4)
    return path.read_bytes()


@pytest.mark.parametrize("cls", EVERY)
def test_a_resumed_run_is_the_unbroken_one(cls, path):
    def fun(x):
        return None if x[1] > 2.7 else {"y": objectives(cls, bowl(x)), "constraints": [0.7 - x[0]]}

    unbroken = make(cls, n_constraints=1).run(fun, 15)
    for told in (3, 9, 12, 13):
        make(cls, n_constraints=1, journal=path).run(fun, told)
    make(cls, n_constraints=1, journal=path).ask()
    resumed = make(cls, n_constraints=1, journal=path, random_state=None).run(fun, 15)
    assert np.array_equal(points_of(resumed), points_of(unbroken))
    assert resumed.n_likelihood_evals == unbroken.n_likelihood_evals


def test_a_later_optimizer_tells_what_an_earlier_one_asked(path):
    asked = EGO(SQUARE, journal=path).ask(3)
    with EGO(SQUARE, journal=path) as later:
        assert np.array_equal(later.pending, asked)
        later.tell(asked[1], 2.0)
    assert np.array_equal(KrigingGradient(SQUARE, journal=path).pending, asked[::2])


def test_another_method_takes_over(path):
    make(EVERY[4], journal=path).run(bowl, 8)
    make(EGO, journal=path).run(bowl, 10)
    assert make(EVERY[4], journal=path).run(bowl, 20, callback=below(1.001, least=13)).fun < 1.001


def test_version_1_opens_whole(path):
    shutil.copy(VERSION_1, path)
    bounds = {
        "épaisseur": Real(1e-3, 1.0, log=True),
        "肋": Integer(1, 9),
        "сплав": Categorical(["钛", "Al", None]),
    }
    optimizer = KrigingGradient(
        bounds, n_constraints=1, n_equalities=1, maximize=True, journal=path
    )
    result = optimizer.result()
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert result.nfev == 12 and len(optimizer.pending) == 2
    assert (result.fun, result.x) == (0.1 + 0.2, {"épaisseur": 0.25, "肋": 3, "сплав": "钛"})
    assert result.history["cause"][1] == "licence server down"
    assert result.history["fidelity"].tolist() == [1, 1, 0] + [1] * 9
    assert optimizer.ask().keys() == bounds.keys()
    optimizer.tell(optimizer.pending[0], None)
    added = path.read_bytes().removeprefix(VERSION_1.read_bytes()).splitlines()
    assert [json.loads(line)["event"] for line in added] == ["upgrade", "ask", "tell"]
    again = KrigingGradient(bounds, n_constraints=1, n_equalities=1, maximize=True, journal=path)
    assert again.result().nfev == 13 and again.pending == optimizer.pending


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.floats(allow_nan=False, allow_infinity=False), st.text(), st.text())
def test_floats_and_text_come_back_exactly(path, x, y, name, label):
    path.unlink(missing_ok=True)
    bounds = {"x" + name: (0, 1), "": Categorical([label, (1, 2)])}
    EGO(bounds, journal=path).tell([{"x" + name: x, "": c} for c in (label, (1, 2))], [y, None])
    result = EGO(bounds, journal=path).result()
    assert (result.x, result.fun) == ({"x" + name: x, "": label}, y)
    assert result.history[""][1] == (1, 2)


def test_a_cut_at_any_byte_loses_only_the_torn_line(path, written):
    for size in [*range(0, len(written), 23), len(written) - 1]:
        path.write_bytes(written[:size])
        whole = sum(b'"tell"' in line for line in written[: size + 1].split(b"\n")[:-1])
        with make(EGO, journal=path) as optimizer:
            assert optimizer.result().nfev == whole
            optimizer.tell([0, 0], 1.0)
        assert len([json.loads(line) for line in path.read_bytes().splitlines()]) > whole
        assert make(EGO, journal=path).result().nfev == whole + 1


def test_a_mark_crlf_and_blank_lines(path, written):
    path.write_bytes(b"\xef\xbb\xbf" + written.replace(b"\n", b"\r\n\r\n"))
    assert make(EGO, journal=path).run(bowl, 5).nfev == make(EGO, journal=path).result().nfev == 5


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda text: text.replace(b'"tell"', b'"tell', 1), {}, "Line 3 "),
        (lambda text: text.replace(b'"y": [', b'"y": [1, ', 1), {}, "Line 3 "),
        (lambda text: text + b"[1]\n", {}, "Line 10 "),
        (lambda text: text.replace(b'"version": 3', b'"version": 4'), {}, "version 4, newer"),
        (lambda text: text + b'{"event": "upgrade", "version": 4}\n', {}, "version 4, newer"),
        (lambda text: text.replace(b'"y":', b'"weight": 2, "y":'), {}, "does not know the fields"),
        (lambda text: b"x,y\n1,2\n", {}, "not a journal"),
        (lambda text: b"results", {}, "not a journal"),
        (lambda text: b'{"a": 1}', {}, "not a journal"),
        (lambda text: text.decode().encode("utf-16"), {}, "UTF-16"),
        (bytes, {"bounds": [(-2, 2), (0, 4)]}, "'high': 3.0.*'high': 4.0"),
        (bytes, {"bounds": [(-2, 2)]}, "2 variables"),
        (bytes, {"n_constraints": 1}, "n_constraints=0"),
        (bytes, {"maximize": True}, "maximize"),
    ],
)
def test_an_unusable_file_is_named_and_left_alone(path, written, change, arguments, message):
    path.write_bytes(change(written))
    with pytest.raises(JournalError, match=message):
        make(EGO, journal=path, **arguments)
    assert path.read_bytes() == change(written)


def test_a_full_disk_changes_nothing(path, written, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    optimizer = make(EGO, journal=path)
    x, before = optimizer.ask(), path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for call in (optimizer.ask, lambda: optimizer.tell(x, 1.0)):
            with pytest.raises(OSError, match="No space"):
                call()
    assert path.read_bytes() == before
    assert optimizer.result().nfev == 4 and len(optimizer.pending) == 1
    optimizer.tell(x, 1.0)
    assert make(EGO, journal=path).result().nfev == 5


def test_one_writer_at_a_time(path):
    first, second = make(EGO, journal=path), make(EGO, journal=path)
    x = first.ask()
    with pytest.raises(JournalError, match="locked"):
        second.tell(x, 1.0)
    copy = pickle.loads(pickle.dumps(first))
    del first
    second.tell(x, 1.0)
    assert not second.pending
    second.run(bowl, 3)
    assert copy.run(bowl, 5).nfev == make(EGO, journal=path).result().nfev == 5


# One process imports the library, and forks a study for each line that it reads.
STUDIES = """
import os, sys
from optimizers import bowl, make
from sklearn_surrogates.optimize import KrigingGradient

for _ in sys.stdin:
    if os.fork() == 0:
        print(os.getpid(), flush=True)
        optimizer = make(KrigingGradient, journal=sys.argv[1])
        optimizer.run(bowl, 400, callback=lambda result: print(result.nfev, flush=True))
        os._exit(0)
    os.wait()
    print(flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_sigkill_at_random_moments_loses_no_run(path):
    moments = random.Random(0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STUDIES, path], cwd=TESTS, **pipes) as studies:
        for _ in range(5):
            print(file=studies.stdin, flush=True)
            lines = iter(lambda: studies.stdout.readline().strip(), "")
            study, acknowledged = int(next(lines)), [next(lines)]
            time.sleep(moments.uniform(0, 0.08))
            os.kill(study, signal.SIGKILL)
            acknowledged += lines
            survived = make(KrigingGradient, journal=path).result()
            assert survived.nfev >= int(acknowledged[-1])
    resumed = make(KrigingGradient, journal=path).run(bowl, survived.nfev + 2)
    assert np.array_equal(
        points_of(resumed), points_of(make(KrigingGradient).run(bowl, resumed.nfev))
    )


def test_damage_by_another_writer_stays_an_error(path):
    optimizer = make(EGO, journal=path)
    with path.open("a") as file:
        file.write('{"event": "tell"}\n')
    for _ in range(2):
        with pytest.raises(JournalError, match="Line 2 "):
            optimizer.tell([0, 0], 1.0)


def test_choices_that_cannot_be_written_down_are_refused(path):
    with pytest.raises(ValueError, match="Use names"):
        EGO({"solver": Categorical([object(), object()])}, journal=path)


RESAVED = {
    "CR": lambda text: text.replace(b"\n", b"\r"),
    "CR, none at the end": lambda text: text.replace(b"\n", b"\r")[:-1],
    "CRLF and a mark": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")[:-2],
    "indented": lambda text: text.replace(b"\n", b" \n\t"),
}


@pytest.mark.parametrize("how", RESAVED)
def test_a_journal_that_an_editor_saved_opens_whole_and_goes_on(how, path, written):
    path.write_bytes(saved := RESAVED[how](written))
    assert make(EGO, journal=path).result().nfev == 4
    assert path.read_bytes() == saved
    make(EGO, journal=path).run(bowl, 5)
    assert path.read_bytes().startswith(saved) and make(EGO, journal=path).result().nfev == 5


SPOILT = {
    "lines joined": lambda text: text.replace(b"\n", b" "),
    "last lines joined": lambda text: b" ".join(text[:-1].rsplit(b"\n", 2)),
    "Unicode line ends": lambda text: text.replace(b"\n", "\u2028".encode()),
    "UTF-16": lambda text: text.decode().encode("utf-16"),
    "a remark at the end": lambda text: text[:-1] + b" # checked",
    "a lost comma": lambda text: b"".join(text[:-1].rsplit(b",", 1)),
}


@pytest.mark.parametrize("how", SPOILT)
def test_what_is_not_our_own_torn_record_is_never_cut(how, path, written):
    path.write_bytes(saved := SPOILT[how](written))
    with pytest.raises(JournalError):
        make(EGO, journal=path).ask()
    assert path.read_bytes() == saved


def test_a_reader_follows_a_running_study(path):
    writer, reader = make(EGO, journal=path), make(EGO, journal=path)
    x = writer.ask(3)
    assert np.array_equal(reader.pending, x)
    writer.tell(x[:2], [2.0, 1.0])
    assert reader.result().fun == 1 and np.array_equal(reader.pending, x[2:])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_keep_the_lock_of_a_dead_study(path):
    code = f"""
import os, sys
from sklearn_surrogates.optimize import EGO
study = EGO([(0, 1)], journal={str(path)!r})
study.ask()
if os.fork() == 0:
    print(flush=True)
    sys.stdin.read()
os._exit(0)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as study:
        study.stdout.readline()
        study.wait()
        later = EGO([(0, 1)], journal=path)
        later.ask()
    assert len(later.pending) == 2
