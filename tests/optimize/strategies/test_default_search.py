"""What the default optimizer does with many basins, batches and noise."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from optimizers import fixed, make, points_of
from scipy.spatial.distance import pdist
from scipy.stats import gmean

from sklearn_surrogates.optimize import KrigingGradient
from sklearn_surrogates.optimize._optimizer import table_of
from sklearn_surrogates.optimize._strategies.kriging_gradient import landscape, trend
from sklearn_surrogates.optimize._strategies.kriging_gradient.sharing import (
    Account,
    gain_of,
    next_turn,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.thompson import _posterior_draw

CUBE = [(0.0, 1.0)] * 3


def funnel(x):
    """Levy's function: 8000 basins, on a trend that falls to 0."""
    y = 20 * np.asarray(x) - 11
    waves = 10 * np.sin(np.pi * (y + 1)) ** 2
    return float(waves[0] + y[:-1] ** 2 @ (1 + waves[1:]) + y[-1] ** 2)


def valley(x):
    """Narrow, askew and not quite quadratic. Its minimum is 0."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0]
    z = axes @ (np.asarray(x) - 0.4)
    return float(np.logspace(0, 4, len(x)) @ (z**2 * (1 + 0.2 * np.sin(9 * z))))


@cache
def funnel_result(seed):
    return make(KrigingGradient, CUBE, random_state=seed).run(funnel, 90)


def driven(optimizer, fun, n_runs, n_workers=1):
    """Each worker asks again as soon as its run is told, as with `n_jobs`."""
    for told in range(n_runs):
        while len(optimizer.pending) < min(n_workers, n_runs - told):
            optimizer.ask()
        x = optimizer.pending[0]
        optimizer.tell(x, fun(x))
    return optimizer.result()


class TestSharing:
    def test_runs_are_shared_by_floor_plus_squared_gain(self):
        accounts = [Account(gain=0.7), Account(gain=0.3), Account()]
        turns = [next_turn(accounts, [0.01, 0.21, 0.2]) for _ in range(100)]
        for n in (10, 37, 100):
            counts = np.bincount(turns[:n])
            assert counts == pytest.approx(n * np.array([0.5, 0.3, 0.2]), abs=1)

    @pytest.mark.parametrize(
        ("old", "new", "resolution", "gain"),
        [(0, 1, 0, 0.6), (0, 1, 2, 0.5), (1, 2, 0, 1), (1, 2, 12, 0.25), (1, 0, 0, 0)],
    )
    def test_a_gain_is_the_share_of_the_way_to_the_best(self, old, new, resolution, gain):
        optimizer = make(KrigingGradient, [(0, 1)])
        optimizer.tell([[0.1], [0.5], [0.9]], [11, 5, 1])
        assert gain_of(table_of(optimizer), old, new, resolution) == pytest.approx(gain)

    def test_a_search_that_stops_gaining_yields_runs_to_exploration(self):
        def n_local(gains):
            optimizer = make(KrigingGradient, CUBE)
            best = optimizer.run(valley, 8).fun
            for i in range(1, 13):
                optimizer.tell(optimizer.ask(), best - i if gains else best + i)
            return (optimizer.result().history["step"][8:] == "local").sum()

        # Without gains, its share falls to 0.12 of 0.16.
        assert n_local(gains=True) >= 11 and 9 <= n_local(gains=False) <= 10

    def test_batches_search_two_basins_at_once(self):
        wells = np.array([[0.2, 0.3], [0.8, 0.7]])

        def two_wells(X):
            squares = ((X[:, None] - wells) ** 2).sum(axis=2)
            return -(np.exp(-squares / 0.05) * [1, 0.98]).sum(axis=1)

        optimizer = make(KrigingGradient, [(0, 1)] * 2, planned_evals=80)
        optimizer.tell(X := np.random.default_rng(0).random((24, 2)), two_wells(X))
        n_shared = 0
        for _ in range(3):
            optimizer.tell(X := optimizer.ask(8), two_wells(X))
            is_local = optimizer.result().history["step"][-8:] == "local"
            distances = np.linalg.norm(X[is_local, None] - wells, axis=2)
            n_shared += (distances.min(axis=0) < 0.15).all()
        assert n_shared > 0


class TestManyBasins:
    def test_the_trend_leads_past_the_local_minima(self):
        assert max(funnel_result(seed).fun for seed in (1, 2)) < 1

    def test_the_polish_comes_last(self, monkeypatch):
        # Count it as rugged throughout, since round-off decides whether a seed stays so.
        monkeypatch.setattr(landscape, "_RUGGED", 0)
        n_trend_steps, ratios = [], []
        for seed in (1, 2, 3):
            history = make(KrigingGradient, CUBE, random_state=seed).run(funnel, 90).history
            steps, y = history["step"], history["y"]
            assert (steps[70:76] == "local").all() and y.min() < y[:70].min()
            n_trend_steps.append((steps[:70] == "trend").sum())
            ratios.append(y.min() / y[:70].min())
        # A seed that ends in a side basin gains little.
        assert max(n_trend_steps) > 20 and gmean(ratios) < 0.1

    def test_a_users_surrogate_models_the_trend(self, monkeypatch):
        monkeypatch.setattr(landscape, "_RUGGED", 0)
        monkeypatch.setattr(trend, "fit_values", lambda *_: pytest.fail("not the user's"))
        optimizer = make(KrigingGradient, CUBE, surrogate=fixed(0.3), planned_evals=90)
        assert "trend" in driven(optimizer, funnel, 30).history["step"]

    def test_one_valley_is_searched_alike_on_any_budget(self):
        short, long = (make(KrigingGradient, CUBE).run(valley, n) for n in (24, 44))
        assert np.array_equal(points_of(short), points_of(long)[:24])

    def test_one_valley_needs_no_trend_steps(self):
        assert "trend" not in make(KrigingGradient, CUBE).run(valley, 50).history["step"]

    def test_planned_evals_stands_for_the_budget_and_the_study_resumes_exactly(self, tmp_path):
        options = {"planned_evals": 90, "random_state": 2, "journal": tmp_path / "study.jsonl"}
        for n_runs in (45, 30):
            with make(KrigingGradient, CUBE, **options) as optimizer:
                result = driven(optimizer, funnel, n_runs)
        assert np.array_equal(points_of(result), points_of(funnel_result(2))[:75])

    def test_without_a_budget_it_polishes_before_it_calls_itself_converged(self):
        result = make(KrigingGradient, CUBE, patience=15).run(funnel, 1000, stop_early=True)
        assert "trend" in result.history["step"] and 60 < result.nfev < 200
        assert (
            min(funnel(result.x + move) for move in 1e-3 * np.r_[np.eye(3), -np.eye(3)])
            > result.fun
        )

    def test_planned_evals_must_be_a_count(self):
        with pytest.raises(ValueError, match="planned_evals"):
            KrigingGradient(CUBE, planned_evals=0)


class TestBatches:
    def test_a_batch_is_mostly_local_steps_of_several_lengths(self):
        optimizer = make(KrigingGradient, CUBE)
        best, X = optimizer.run(valley, 10).x, optimizer.ask(8)
        optimizer.tell(X, [valley(x) for x in X])
        steps = optimizer.result().history["step"][10:]
        lengths = np.abs(X - best).max(axis=1)[steps == "companion"]
        assert Counter(steps)["local"] == 1 and len(lengths) >= 6
        assert lengths.max() > 3 * lengths.min() and pdist(X).min() > 0.1 * lengths.min()

    def test_a_batch_resumes_exactly_from_its_middle(self, tmp_path):
        path, whole = tmp_path / "study.jsonl", make(KrigingGradient, CUBE)
        with make(KrigingGradient, CUBE, journal=path) as first:
            for optimizer in (whole, first):
                driven(optimizer, valley, 24)
                optimizer.ask(3)
        with make(KrigingGradient, CUBE, journal=path) as resumed:
            assert np.array_equal(resumed.ask(3), whole.ask(3))

    def test_a_posterior_draw_interpolates_the_runs_and_has_the_std_between_them(self):
        X, between = np.linspace(0, 1, 4)[:, None], np.array([[0.5]])
        optimizer = make(KrigingGradient, [(0, 1)], surrogate=fixed(0.3))
        optimizer.tell(X, np.sin(5 * X[:, 0]))
        step = optimizer._new_step(optimizer._models(table_of(optimizer)))
        predictor = step.models.predictor(0)
        draws = [_posterior_draw(step, predictor, between[0], 0.1) for _ in range(100)]
        assert draws[0].mean(X) == pytest.approx(predictor.mean(X), abs=1e-3)
        spread = np.std([draw.mean(between) for draw in draws])
        assert spread == pytest.approx(predictor.moments(between)[1][0], rel=0.25)

    @pytest.mark.parametrize("in_step", [True, False], ids=["ask(n)", "workers"])
    def test_eight_at_a_time_get_down_a_narrow_valley(self, in_step):
        def reached(seed):
            optimizer = make(KrigingGradient, [(0, 1)] * 4, random_state=seed)
            for _ in range(9 * in_step):
                X = optimizer.ask(8)
                optimizer.tell(X, [valley(x) for x in X])
            return driven(optimizer, valley, 72 * (not in_step), n_workers=8).fun

        assert gmean([reached(seed) for seed in range(3)]) < 0.02  # 0.2 with one local step a batch


class TestNoise:
    def test_it_averages_where_the_slope_shows_and_ends_at_the_minimum(self, rng):
        X = np.linspace(0, 1, 17)[:, None]
        y = 4 * (X[:, 0] - 0.5) ** 2 + rng.normal(0, 0.1, 17)
        surrogate, grid = fixed(0.5, noise=0.01, uncertainty="latent"), np.linspace(0, 1, 1001)
        lowest = grid[surrogate.fit(X, y).predict(grid[:, None]).argmin()]

        def asked(**options):
            optimizer = make(KrigingGradient, [(0, 1)], surrogate=surrogate, noisy=True, **options)
            optimizer.tell(X, y)
            return optimizer.ask()[0]

        assert 0.1 < abs(asked() - lowest) < 0.4
        assert asked(planned_evals=18) == pytest.approx(lowest, abs=2e-3)

    def test_averaging_stays_low_on_a_steep_slope(self, rng):
        X = np.linspace(0, 1, 17)[:, None]
        surrogate = fixed(2.0, noise=1e-4, uncertainty="latent")
        optimizer = make(KrigingGradient, [(0, 1)], surrogate=surrogate, noisy=True)
        optimizer.tell(X, 4 * (X[:, 0] - 0.5) ** 2 + rng.normal(0, 0.01, 17))
        assert 0.03 < abs(optimizer.ask()[0] - 0.5) < 0.15

    def test_averaging_keeps_away_from_failed_runs(self, rng):
        X = np.linspace(0, 1, 19)[:, None]
        y = np.where(X[:, 0] > 0.55, np.nan, 4 * (X[:, 0] - 0.45) ** 2 + rng.normal(0, 0.05, 19))
        optimizer = make(KrigingGradient, [(0, 1)], noisy=True)
        optimizer.tell(X, y)
        optimizer.tell(x := optimizer.ask(), 0.0)
        assert optimizer.result().history["step"][-1] == "averaging" and x[0] < 0.56
