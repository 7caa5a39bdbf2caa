"""Single asks of the global strategies, against brute force on the surrogate's predictions."""

from functools import cache

import numpy as np
import pytest
from helpers import cube
from optimizers import fixed, make
from scipy.spatial.distance import cdist
from scipy.stats import norm, qmc

from sklearn_surrogates import optimize

X = np.array([[0], [0.13], [0.3], [0.42], [0.62], [1]])
Y = np.array([1.0, 0.1, 0.5, -0.4, -0.3, 0.9])
GRID = np.linspace(0, 1, 2001)[:, None]


class TestKnowledgeGradient:
    """On a space so small that every point is an alternative."""

    every = np.arange(16.0)[:, None]
    model = fixed(2.5, noise=0.3, uncertainty="latent")

    def worth(self, rows, y, among, incumbents):
        mean, covariance = self.model.fit(self.every[rows], y).predict(self.every, return_cov=True)
        z = norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
        updated = [mean + z * row / np.sqrt(row[i] + 0.3) for i, row in enumerate(covariance)]
        learnt = mean[among].min() - np.array(updated)[..., among].min(axis=2).mean(axis=1)
        return learnt + np.maximum(mean[incumbents].min() - mean, 0)

    def asked(self, rows, y, g=None, **options):
        options |= {"surrogate": self.model, "noisy": True, "n_constraints": int(g is not None)}
        optimizer = make(optimize.KnowledgeGradient, {"n": optimize.Integer(0, 15)}, **options)
        optimizer.tell(self.every[rows], y, constraints=g)
        return optimizer.ask()["n"]

    @pytest.mark.parametrize("seed", range(6))
    def test_it_runs_what_lowers_the_least_mean_most(self, seed):
        rng = np.random.default_rng(seed)
        rows, y = rng.choice(16, 6, replace=False), rng.normal(size=6)
        worth = self.worth(rows, y, np.arange(16), rows)
        assert worth[self.asked(rows, y)] > 0.99 * worth.max()

    @pytest.mark.parametrize("n_std", [0, 3])
    def test_constraints_drop_some_alternatives_and_weigh_the_rest(self, n_std):
        for rng in map(np.random.default_rng, range(8)):
            rows, y = rng.choice(16, 6, replace=False), 2 * rng.normal(size=6)
            g = 2 * (np.median(y) - y)  # the better half of the runs is infeasible
            mean, std = self.model.fit(self.every[rows], g).predict(self.every, return_std=True)
            kept, incumbents = mean <= n_std * std, rows[g <= 0]
            worth = self.worth(rows, y, np.r_[np.flatnonzero(kept), incumbents], incumbents)
            worth *= kept * norm.cdf(0, mean, std)
            assert worth[self.asked(rows, y, g[:, None], constraint_std=n_std)] > 0.99 * worth.max()


@pytest.mark.parametrize("cls", [optimize.KnowledgeGradient, optimize.ActiveSubspaceKG])
@pytest.mark.parametrize(("sign", "limit"), [(1, 2), (-1, 2), (1, 0.46)])
def test_the_recommended_point_is_the_best_that_the_models_allow(cls, sign, limit):
    optimizer = make(cls, [(0, 1)], surrogate=fixed(), n_constraints=1, maximize=sign < 0)
    optimizer.tell(X, sign * Y, constraints=X - limit)
    allowed = GRID[fixed().fit(X, X[:, 0] - limit).predict(GRID) <= 0]
    mean, result = fixed().fit(X, Y).predict(allowed), optimizer.result()
    assert result.recommended["x"] == pytest.approx(allowed[mean.argmin()], abs=1e-3)
    assert sign * result.recommended["fun"] == pytest.approx(mean.min(), abs=5e-3)
    assert mean.min() < sign * result.fun - 0.05


@pytest.mark.parametrize(
    ("threshold", "n", "dimension"),
    [(0.5, 8, 1), (0.1, 8, 2), (0.03, 8, 3), (0.005, 8, 4)]
    + [((0.2, 0.02), n, dimension) for n, dimension in [(8, 1), (20, 2), (28, 3)]],
)
def test_a_direction_is_active_if_its_eigenvalue_passes_the_threshold(threshold, n, dimension, rng):
    scores, axes = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (n, 4))
    gradients = scores * np.sqrt([0.8, 0.14, 0.05, 0.01]) @ axes
    options = {"threshold": threshold, "surrogate": fixed(0.5), "n_alternatives": 20}
    optimizer = make(optimize.ActiveSubspaceKG, [(0, 1)] * 4, **options)
    optimizer.tell(cube(n, 4), cube(n, 4) @ axes[0], gradients=gradients)
    optimizer.tell(optimizer.ask(), 0.0)
    assert optimizer.result().history["subspace_dimension"][-1] == dimension


def test_the_subspace_leads_further_down_a_slope_than_random_alternatives_reach():
    points = cube(24, 20)

    def reached(cls):
        optimizer = make(cls, [(0, 1)] * 20, surrogate=fixed(5.0))
        optimizer.tell(points, points.sum(axis=1), gradients=np.ones((24, 20)))
        return optimizer.ask().sum()

    assert reached(optimize.ActiveSubspaceKG) < 2 < 5 < reached(optimize.KnowledgeGradient)


def test_the_papers_local_step_is_the_minimum_of_the_surrogate():
    optimizer = make(optimize.KrigingGradient, [(0, 1)], surrogate=fixed(), local_model="global")
    optimizer.tell(X, Y)
    lowest = GRID[fixed().fit(X, Y).predict(GRID).argmin()]
    local = optimizer.ask(2)[1]
    assert local == pytest.approx(lowest, abs=1e-3)


@cache
def two_objectives(seed):
    """Runs, and what each criterion makes of a grid, by quasi-random draws of the outcome."""
    grid, y = GRID[::10], np.random.default_rng(seed).normal(size=(6, 2))
    front = y[~(y[:, None] > y).all(axis=2).any(axis=1)]
    front = front[np.argsort(front[:, 0])]
    # Distances are in extents of the front, widened by the data; a gain must be 0.02 of that.
    span = np.ptp(front, axis=0) + 2 * np.median(np.abs(y - np.median(y, axis=0)), 0) / len(front)
    bar, z = front - 0.02 * span, norm.ppf(qmc.Sobol(2, seed=0).random(2048))
    edges, tops = np.r_[-np.inf, front[:, 0], 3], np.r_[3, front[:, 1]]
    rows = []
    for mean, std in zip(*fixed().fit(X, y).predict(grid, return_std=True)):
        draws = mean + std * z
        widths = np.maximum(edges[1:] - np.maximum(edges[:-1], draws[:, :1]), 0)
        row = {("ehvi", "augmenting"): (widths * np.maximum(tops - draws[:, 1:], 0)).sum(1).mean()}
        regions = {
            "augmenting": ~(draws[:, None] > bar).all(2).any(1),
            "dominating": (draws[:, None] < bar).all(2).any(1) | (draws < bar.min(0)).any(1),
        }
        for name, inside in regions.items():
            centroid = draws[inside].sum(axis=0) / max(inside.sum(), 1)
            row["pi", name] = inside.mean()
            row["ei", name] = inside.mean() * cdist([centroid / span], front / span).min()
        rows.append(row)
    return y, grid[:, 0], {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize(
    ("infill", "improvement"),
    [("ehvi", "augmenting")] + [(a, b) for a in ("ei", "pi") for b in ("augmenting", "dominating")],
)
def test_each_criterion_of_several_objectives_is_maximized(infill, improvement):
    options = {"infill": infill, "improvement": improvement, "reference_point": [3, 3]}
    for seed in range(8):
        y, grid, worths = two_objectives(seed)
        optimizer = make(optimize.MultiObjectiveEGO, [(0, 1)], surrogate=fixed(), **options)
        optimizer.tell(X, y)
        worth = worths[infill, improvement]
        assert np.interp(optimizer.ask()[0], grid, worth) > 0.95 * worth.max()
