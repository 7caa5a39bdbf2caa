"""Failure probabilities of exact formulas: propagate beside OpenTURNS's samplers."""

import time
import warnings
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from _tools import heading, row, run_sections, short
from scipy import stats

from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.sampling import Joint

SEEDS = range(5)
NORMAL = stats.norm()
# With this many points a level, OpenTURNS takes about as many evaluations as propagate does.
LEVEL_POINTS = 25_000
# A sampler that needs more evaluations than this for one estimate is stopped.
MOST_EVALUATIONS = 10**6
# The lognormal inputs have this deviation of their logarithm, and the logarithms this correlation.
SHAPE, LINK = 0.5, 0.6


class Case(NamedTuple):
    function: object  # of rows
    d: int
    threshold: float
    exact: float
    is_linked: bool = False  # whether the inputs are those lognormals, or else standard normal


@cache
def rotation(d):
    return stats.ortho_group.rvs(d, random_state=0)


def turned(X):
    """The same standard normals, with no way to fail along an axis."""
    return X @ rotation(X.shape[1])


def brute_force(function, d, threshold):
    rng = np.random.default_rng(0)
    draws = (np.sqrt(1 - LINK) * rng.normal(size=(10**6, d)) for _ in range(20))
    linked = (np.exp(SHAPE * (Z + np.sqrt(LINK) * rng.normal(size=(len(Z), 1)))) for Z in draws)
    return np.mean([np.mean(function(X) > threshold) for X in linked])


def frame(X):
    return np.max([X[:, 0] + X[:, 1], 2 * X[:, 2], X[:, 0] + 2 * X[:, 3] - X[:, 2]], axis=0)


def cases():
    sf, cdf = NORMAL.sf, NORMAL.cdf
    return {
        "plane": Case(lambda X: X.sum(1) / 2, 4, 4, sf(4)),
        "plane, many inputs": Case(lambda X: X.sum(1) / 10, 100, 4.75, sf(4.75)),
        "sphere": Case(lambda X: (X**2).sum(1), 10, 45, stats.chi2.sf(45, 10)),
        "any of 20": Case(lambda X: X.max(1), 20, 4.5, 1 - cdf(4.5) ** 20),
        "any of 40, turned": Case(lambda X: turned(X).max(1), 40, 5, 1 - cdf(5) ** 40),
        "all of 12": Case(lambda X: X.min(1), 12, 0.5, sf(0.5) ** 12),
        "3 of 20": Case(lambda X: np.sort(X)[:, -3], 20, 2.8, stats.binom.sf(2, 20, sf(2.8))),
        "a steep way and a flat one": Case(
            lambda X: (turned(X)[:, :2] * [1, 10] - [5, 45]).max(1), 20, 0, sf(5) + sf(4.5)
        ),
        "correlated product": Case(
            lambda X: X.prod(1), 4, 1e3, sf(np.log(1e3) / SHAPE / np.sqrt(4 + 12 * LINK)), True
        ),
        "correlated frame": Case(frame, 4, 11, brute_force(frame, 4, 11), True),
    }


class Formula:
    def __init__(self, function):
        self.function, self.count = function, 0

    def predict(self, X):
        self.count += len(X)
        if self.count > MOST_EVALUATIONS:
            raise RuntimeError("The sampler does not end.")
        return self.function(np.asarray(X))


def ours(case, model, seed):
    inputs = [NORMAL] * case.d
    if case.is_linked:
        pearson = np.expm1(LINK * SHAPE**2) / np.expm1(SHAPE**2)
        inputs = Joint([stats.lognorm(SHAPE)] * case.d, np.where(np.eye(case.d), 1, pearson))
    found = propagate(model, inputs, case.threshold, random_state=seed)
    return found.probability, *found.probability_interval


def _openturns(case, model, seed, make):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    inputs = ot.Normal(case.d)
    if case.is_linked:
        copula = ot.NormalCopula(ot.CorrelationMatrix(np.where(np.eye(case.d), 1, LINK)))
        inputs = ot.JointDistribution([ot.LogNormal(0, SHAPE)] * case.d, copula)
    function = ot.PythonFunction(case.d, 1, func_sample=lambda X: model.predict(X)[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    sampler = make(ot, ot.ThresholdEvent(output, ot.Greater(), case.threshold))
    sampler.setBlockSize(1000)
    sampler.setMaximumOuterSampling(LEVEL_POINTS // 1000)
    sampler.setMaximumCoefficientOfVariation(0)
    sampler.run()
    found = sampler.getResult()
    chance, half = found.getProbabilityEstimate(), found.getConfidenceLength(0.95) / 2
    return chance, chance - half, chance + half


def subset(case, model, seed):
    return _openturns(case, model, seed, lambda ot, event: ot.SubsetSampling(event))


def cross_entropy(case, model, seed):
    def make(ot, event):
        return ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)

    return _openturns(case, model, seed, make)


def probabilities():
    contenders = [ours, *[subset, cross_entropy] * bool(find_spec("openturns"))]
    for name, case in cases().items():
        title = f"{name}: {case.d} inputs, probability {case.exact:.2g}"
        heading(title, "RMS error", f"held of {len(SEEDS)}", "evaluations", "seconds")
        for contender in contenders:
            models, start = [Formula(case.function) for _ in SEEDS], time.process_time()
            try:
                found = np.array([contender(case, *run) for run in zip(models, SEEDS)]) / case.exact
            except RuntimeError as failure:
                row(contender.__name__, "stopped" if "does not end" in str(failure) else "failed")
                continue
            seconds = (time.process_time() - start) / len(SEEDS)
            error = np.sqrt(np.mean((found[:, 0] - 1) ** 2))
            held = np.sum((found[:, 1] <= 1) & (found[:, 2] >= 1))
            count = sum(model.count for model in models) // len(SEEDS)
            row(contender.__name__, short(error), held, count, short(seconds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([probabilities], __doc__)
