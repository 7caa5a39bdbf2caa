"""Choosing the terms of a trend, at the hyperparameters of a model with a constant one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp.linalg import ForwardSelection
from sklearn_surrogates._gp.posterior import FittedGP, Posterior
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.trends import (
    CONSTANT,
    Contrasts,
    Polynomial,
    Term,
    monomials,
    trend_rows,
)
from sklearn_surrogates._utils.typing import Array

# Blind Kriging stops after this many terms in a row that do not lower the leave-one-out error.
_PATIENCE = 6
# Selection by the corrected AIC stops after this many that do not lower it.
_AICC_PATIENCE = 2
# More terms than this would leave the correlation little to explain.
_MOST_TERMS = 40
# A term that is the best of many removes about this many rows' worth of squared residuals more than
# a given one does. Set on generated functions, for 95 % intervals that cover 95 %.
_SELECTION_OPTIMISM = 4.0


def _selection(posterior: Posterior, candidates: Polynomial) -> tuple[ForwardSelection, int]:
    """Generalized least squares on the candidates, and how many of them it may take."""
    F = trend_rows(candidates, posterior.sites.U, posterior.sites.axes)
    gls = posterior.gls
    selection = ForwardSelection(gls.whiten(F), gls.Q, gls.residual)
    return selection, min(_MOST_TERMS, len(F) // 2 - 1)


def by_aicc(process: FittedGP, columns: Array) -> Polynomial:
    """Linear and quadratic terms, added while they lower the corrected AIC (Martin, section 5)."""
    terms = monomials(columns.tolist(), 2)
    selection, most_terms = _selection(process.posterior, Polynomial(terms))
    n, scores = len(selection.residual), []
    while True:
        k = len(selection.chosen) + 2 + len(process.params["length"])
        misfit = max(float(selection.residual @ selection.residual), 1e-300)
        scores.append(n * np.log(misfit) + 2 * k * n / max(n - k - 1, 1e-3))
        gains = selection.gains()
        stalled = len(scores) - np.argmin(scores) > _AICC_PATIENCE
        if stalled or len(selection.chosen) >= most_terms or not gains.any():
            break
        selection.add(int(gains.argmax()))
    return Polynomial([(), *(terms[i] for i in sorted(selection.chosen[: np.argmin(scores)]))])


def _contrast_priors(kernel: Kernel, d: int) -> Array:
    """Prior variances of the linear, then the quadratic contrasts (Forrester's eq. 27)."""
    origin = kernel.sites(np.zeros((1, d)))
    half, whole = (kernel.between(kernel.sites(h * np.eye(d)), origin)[:, 0] for h in (0.5, 1))
    total = 3 + 4 * half + 2 * whole
    return np.maximum(np.r_[(3 - 3 * whole) / total, (3 - 4 * half + whole) / total], 0)


def _forward_terms(process: FittedGP, columns: Array, most: int | None) -> tuple[list[Term], int]:
    """The terms in the order of Bayesian forward selection, and how many of them predict best."""
    last, d = process.posterior, process.posterior.sites.U.shape[1]
    posterior = Posterior(last.prior, CONSTANT, last.sites, last.gls.with_constant_trend())
    single = [*columns.tolist(), *(columns + d).tolist()]
    terms: list[Term] = [t for t in monomials(single, 2) if len({j % d for j in t}) == len(t)]
    variances = _contrast_priors(process.kernel, d)
    priors = np.array([variances[list(term)].prod() for term in terms])
    selection, most_terms = _selection(posterior, Contrasts(terms))
    root = posterior.gls.precision_root()
    errors = []
    while True:
        precision = np.maximum((root**2).sum(axis=0), 1e-300)
        errors.append(np.linalg.norm(selection.residual @ root / precision))
        effects = priors * np.abs(selection.residual @ selection.white)
        effects[np.isinf(selection.sizes())] = 0
        stalled = len(errors) - np.argmin(errors) > _PATIENCE
        full = len(selection.chosen) >= min(most_terms, np.inf if most is None else most)
        if stalled or full or not effects.any():
            break
        direction = selection.add(int(effects.argmax()))
        root -= np.outer(direction, direction @ root)
    return [(), *(terms[i] for i in selection.chosen)], int(np.argmin(errors)) + 1


def blind(
    first: FittedGP, refit: Callable[[Polynomial], FittedGP], columns: Array, most: int | None
) -> FittedGP:
    """Blind Kriging (Forrester, section 3.5.2), from the process with a constant trend.

    Under that process's length scales, a true term may seem not to help. So the selection
    runs a second time, at the hyperparameters of a model with every term that the first one tried.
    """
    tried, size = _forward_terms(first, columns, most)
    with_all = refit(Contrasts(tried))
    again, new_size = _forward_terms(with_all, columns, most)
    fits = {((),): first, tuple(tried): with_all}
    for terms in dict.fromkeys([tuple(tried[:size]), tuple(again[:new_size])]):
        fits[terms] = fits.get(terms) or refit(Contrasts(terms))

    def loss(terms: tuple[Term, ...]) -> float:
        # Selection biases the error down, so each term is charged. At round-off, fewer terms win.
        error = max(fits[terms].posterior.leave_one_out()[0].std(), 1e-9)
        return error * (1 + 2 * len(terms) / len(first.t))

    spent = sum(fit.n_evaluations for fit in fits.values())
    return replace(fits[min(fits, key=loss)], n_evaluations=spent)


def widened_for_selection(gp: FittedGP) -> FittedGP:
    """With a variance that allows for its trend's terms having been chosen on the same rows."""
    n, q = gp.posterior.gls.F.shape
    return replace(gp, variance=gp.variance * (1 + _SELECTION_OPTIMISM * (q - 1) / n))
