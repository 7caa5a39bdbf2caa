"""AdaptiveSampling beside a Latin hypercube, and its probabilities beside OpenTURNS's."""

import time
import warnings
from importlib.util import find_spec

import numpy as np
from _tools import heading, row, run_sections, short
from scipy import stats

from sklearn_surrogates import Kriging
from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.optimize import AdaptiveSampling
from sklearn_surrogates.sampling import latin_hypercube

SEEDS = range(3)
NORMAL = stats.norm()


def bumps(U):
    narrow, wide = (((U - centre) ** 2).sum(axis=1) for centre in ([0.2, 0.7], [0.75, 0.3]))
    return np.exp(-60 * narrow) + 0.6 * np.exp(-25 * wide) + U[:, 0] / 5


def ishigami(U):
    a, b, c = np.pi * (2 * U.T - 1)
    return np.sin(a) * (1 + c**4 / 10) + 7 * np.sin(b) ** 2


def ring(U):
    return np.tanh(12 * (np.hypot(U[:, 0] - 0.4, U[:, 1] - 0.3) - 0.4)) + U[:, 2] / 3


def smooth(U):
    return np.exp(-((U - 0.3) ** 2) @ [1, 2, 0.5, 1.5]) * np.cos(2 * U[:, 0] + U[:, 3])


# The function, its inputs and the runs.
SURFACES = {
    "two bumps": (bumps, 2, 50),
    "Ishigami": (ishigami, 3, 70),
    "ring": (ring, 3, 80),
    "corner peak": (lambda U: (1 + U @ [1, 2, 3, 0.5]) ** -3.0, 4, 50),
    "smooth": (smooth, 4, 45),
}
# Each fails where its first input exceeds this function of the others. All are standard normal.
LIMITS = {
    "wavy": (lambda Z: 2.2 + 0.6 * np.sin(2.5 * Z[:, 0]), 2, 40),
    "saddle": (lambda Z: 3 + 0.15 * Z[:, 0] ** 2 - 0.1 * Z[:, 1] ** 2 + Z[:, 2] / 3, 4, 40),
    "growth": (lambda Z: 3.4 * np.exp(0.08 * Z.sum(axis=1)), 6, 50),
    "one in a million": (lambda Z: 5 - 0.05 * Z[:, 0] ** 2 - 0.3 * np.sin(Z[:, 1]), 3, 35),
}


def surfaces():
    heading("Error over the deviation of y", "adaptive", "hypercube", "ratio", "estimate/true")
    for name, (function, d, n) in SURFACES.items():
        bounds, Z, figures = [(0, 1)] * d, np.random.default_rng(0).random((3000, d)), []
        for seed in SEEDS:
            study = AdaptiveSampling(bounds, random_state=seed)
            result = study.run(lambda x, function=function: function(x[None])[0], n)
            X, truth = latin_hypercube(n, bounds, random_state=seed), function(Z)
            models = result.surrogate, Kriging().fit(X, function(X))
            errors = [np.sqrt(np.mean((m.predict(Z) - truth) ** 2)) / truth.std() for m in models]
            figures.append([*errors, errors[0] / errors[1], result.error / errors[0]])
        shares = np.array(figures)[:, 3]
        means = map(short, stats.gmean(figures)[:3])
        row(f"{name} ({d}, {n})", *means, f"{shares.min():.1f} to {shares.max():.1f}")


def ours(function, d, n, seed):
    study = AdaptiveSampling([(-7, 7)] * d, [NORMAL] * d, threshold=0, random_state=seed)
    model = study.run(lambda x: function(x[None])[0], n).surrogate
    found = propagate(model, [NORMAL] * d, threshold=0, random_state=seed)
    return found.probability, *found.probability_interval


def openturns(function, d, n, seed):
    """Its active learning with the U function and subset sampling, from a design like ours."""
    import openturns as ot
    from openturns import experimental

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    model = ot.PythonFunction(d, 1, func_sample=lambda X: function(np.array(X))[:, None])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(d))), ot.Greater(), 0
    )
    X = ot.Sample(2 * NORMAL.ppf(latin_hypercube(2 * d + 6, [(0, 1)] * d, random_state=seed)))
    kernel, basis = ot.MaternModel([3.0] * d, 2.5), ot.ConstantBasisFactory(d).build()
    sampler = ot.SubsetSampling(event)
    sampler.setBlockSize(100)
    sampler.setMaximumOuterSampling(50)
    study = experimental.ActiveLearningReliabilityAlgorithm(
        ot.GaussianProcessFitter(X, model(X), kernel, basis),
        sampler,
        experimental.ActiveLearningUFunction(0.0, 2.0),
    )
    study.setMaximumIterations(n - len(X))
    study.setSimulationAlgorithmSeed(seed)
    study.run()
    result = study.getResult()
    interval = result.getProbabilityConfidenceInterval()
    return result.getProbabilityEstimate(), interval.getLowerBound()[0], interval.getUpperBound()[0]


def risks():
    contenders = [ours, *[openturns] * bool(find_spec("openturns"))]
    columns = [title for one in contenders for title in (one.__name__, "held", "seconds")]
    heading("Mean relative error of the probability", "true", *columns)
    for name, (limit, d, n) in LIMITS.items():
        # Given the other inputs the chance is a closed form, so this is good to four digits.
        others = NORMAL.ppf(stats.qmc.Sobol(d - 1, rng=0).random(2**20))
        truth, cells = NORMAL.sf(limit(others)).mean(), []
        for contender in contenders:
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                found = [
                    contender(lambda X, limit=limit: X[:, 0] - limit(X[:, 1:]), d, n, seed)
                    for seed in SEEDS
                ]
            chance, low, high = np.transpose(found) / truth
            held = f"{np.sum((low <= 1) & (high >= 1))} of {len(SEEDS)}"
            seconds = (time.process_time() - start) / len(SEEDS)
            cells += [short(np.abs(chance - 1).mean()), held, short(seconds)]
        row(f"{name} ({d}, {n})", short(truth), *cells)


if __name__ == "__main__":
    run_sections([surfaces, risks], __doc__)
