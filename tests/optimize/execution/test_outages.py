"""An outage stops a study, and designs that crash do not."""

from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from optimizers import bowl, make, points_of

from sklearn_surrogates.optimize import EGO


def quick(**options):
    """A large design keeps every ask free of fits."""
    return make(EGO, n_initial=100, **options)


def until(n, fun=bowl, fails=lambda: 1 / 0):
    """`fun` for n calls, and then an outage."""
    calls = count(1)

    def simulate(x, *fidelity):
        simulate.n_calls = next(calls)
        return fun(x) if simulate.n_calls <= n else fails()

    return simulate


@pytest.mark.parametrize("n_jobs", [None, 4])
@pytest.mark.parametrize("fails", [lambda: 1 / 0, lambda: np.nan])
def test_an_outage_stops_the_study_and_counts_for_nothing(fails, n_jobs, tmp_path):
    simulate, follower = until(12, fails=fails), quick(journal=tmp_path / "j")
    with (
        ThreadPoolExecutor(4) as pool,
        pytest.raises((ZeroDivisionError, RuntimeError), match="outage"),
    ):
        where = {"executor": pool} if n_jobs else {}
        quick(journal=tmp_path / "j").run(
            simulate, 40, callback=lambda _: follower.pending, **where
        )
    assert simulate.n_calls <= 12 + 15 and follower.result().nfev == 12
    result = quick(journal=tmp_path / "j").run(bowl, 40)
    assert result.nfev == 40 and not result.history["failed"].any()


def test_the_crashes_before_an_outage_stay():
    optimizer = quick()
    with pytest.raises(ZeroDivisionError, match="outage"):
        optimizer.run(until(20, lambda x: None if x[0] > 0 else bowl(x)), 60)
    history = optimizer.result().history
    assert history["failed"].sum() >= 7 and set(history["cause"]) == {"", "y was nan"}


def test_an_outage_after_a_single_run_is_noticed():
    with pytest.raises(ZeroDivisionError, match="outage"):
        quick().run(until(1), 40)


def test_failures_from_the_start_draw_a_warning():
    with pytest.warns(UserWarning, match="last 20 runs all failed"):
        quick().run(lambda x: None, 25)


def test_an_outage_in_the_last_runs_is_noticed():
    with pytest.raises(ZeroDivisionError, match="outage"):
        quick().run(until(24), 30)


def test_an_outage_from_the_start_resumes_with_other_points():
    optimizer, asked = make(EGO), []
    for _ in range(2):
        with pytest.raises(ZeroDivisionError, match="All 10 evaluations"):
            optimizer.run(lambda x: asked.append(tuple(x)) or 1 / 0, 30)
    assert len(set(asked)) == 20 and optimizer.result().nfev == 0


def test_an_outage_of_the_true_simulation_alone():
    true = until(4)
    optimizer = make(EGO, costs=[1, 2])
    with pytest.raises(ZeroDivisionError, match="outage"):
        optimizer.run(lambda x, level: true(x) if level else bowl(x) + x[0] / 9, max_cost=200)
    assert true.n_calls <= 4 + 15 and not optimizer.result().history["failed"].any()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("is_random", [False, True])
def test_common_crashes_go_on_as_in_a_loop_without_a_watch(seed, is_random):
    def crashing():
        rng = np.random.default_rng(seed)
        return lambda x: bowl(x) if (rng.random() < 0.25 if is_random else x[0] < -1.2) else None

    plain, simulate = quick(random_state=seed), crashing()
    for _ in range(60):
        plain.tell(x := plain.ask(), simulate(x))
    result = quick(random_state=seed).run(crashing(), 60)
    assert np.array_equal(points_of(result), points_of(plain.result()))


def test_a_false_alarm_costs_one_run_which_is_kept():
    optimizer, X = quick(), np.c_[np.linspace(-2, -1.99, 20), np.ones(20)]
    optimizer.tell(X, list(map(bowl, X)))
    history = optimizer.run(lambda x: bowl(x) if x[0] <= -1.99 else 1 / 0, 40).history
    assert np.flatnonzero(history["step"] == "repeat").tolist() == [28]
    assert history["failed"].sum() == 19


def test_no_run_is_repeated_at_other_values_than_the_fixed_ones():
    optimizer = quick()
    optimizer.run(bowl, 20)
    with pytest.warns(UserWarning, match="outage"):
        history = optimizer.run(lambda x: None, 35, fixed={0: 1.5}).history
    assert (history["x0"][20:] == 1.5).all() and len(history["x0"]) == 35
