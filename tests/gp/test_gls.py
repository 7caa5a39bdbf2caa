"""The dense solver, against the textbook's formulas with explicit inverses."""

import numpy as np
import pytest
from numpy.linalg import inv, slogdet
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS

N = 12


@pytest.fixture(params=[(q, shape) for q in (0, 1, 3) for shape in ((), (1,), (4,))], ids=str)
def case(request):
    """K, F and y of N + 3 rows."""
    (q, shape), rng = request.param, np.random.default_rng(0)
    X = rng.random((N + 3, 2))
    K = np.exp(-3 * cdist(X, X)) + 0.01 * np.eye(len(X))
    return K, np.c_[np.ones(len(X)), X][:, :q], rng.normal(size=(len(X), *shape))


def fitted(K, F, y, rows=slice(N)):
    return GLS.from_covariance(K[rows][:, rows], F[rows] if F.size else None, y[rows])


def bordered(K, F, y, given, asked):
    """Mean, covariance and solution of the universal Kriging system."""
    system = np.block([[K[given][:, given], F[given]], [F[given].T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([K[given][:, asked], F[asked].T])
    solution = inv(system) @ right
    mean = solution[: len(y[given])].T @ y[given]
    return mean, K[asked][:, asked] - right.T @ solution, solution


def test_the_likelihood_terms_and_the_precision(case):
    gls, (K, F, y) = fitted(*case), (case[0][:N, :N], case[1][:N], case[2][:N])
    information = F.T @ inv(K) @ F
    P = inv(K) - inv(K) @ F @ inv(information) @ F.T @ inv(K)
    assert_allclose(gls.beta, inv(information) @ F.T @ inv(K) @ y)
    assert_allclose(gls.alpha, P @ y)
    assert_allclose(gls.misfit, (y * (P @ y)).sum(axis=0))
    assert_allclose(2 * gls.half_log_determinant(restricted=False), slogdet(K)[1])
    assert_allclose(2 * gls.half_log_determinant(), slogdet(K)[1] + slogdet(information)[1])
    assert_allclose(gls.precision_root().T @ gls.precision_root(), P)
    assert_allclose(gls.precision_column(4), P[4])
    assert_allclose(gls.lower_precision(restricted=False), np.tril(inv(K)))
    alpha = (P @ y).reshape(N, -1)
    assert_allclose(gls.lower_precision(variance=2.0), np.tril(P - alpha @ alpha.T / 2))
    assert_allclose(gls.with_values(y**2).residual, gls.whitened_residual(y**2))


def test_the_gradient_of_the_loss_matches_differences(case):
    K, F, y = case
    move = np.random.default_rng(1).normal(size=K.shape)
    move += move.T
    ahead, behind = (fitted(K + h * move, F, y).profiled_loss().sum() for h in (1e-6, -1e-6))
    slope = np.vdot(fitted(*case).profiled_loss_gradient(), move[:N, :N])
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-5)


def test_predictions_solve_the_kriging_system(case):
    (K, F, _), gls = case, fitted(*case)
    mean, covariance, solution = bordered(*case, slice(N), slice(N, None))
    k, f = K[N:, :N], F[N:] if F.size else None
    at = gls.project(k, f)
    assert_allclose(gls.predict(k, f), mean)
    assert_allclose(K[N:, N:] - at.covariance_reduction(at), covariance)
    assert_allclose(K.diagonal()[N:] - at.variance_reduction(), covariance.diagonal())
    weights, multipliers = gls.weights(at)
    assert_allclose(np.c_[weights, -multipliers], solution.T)


@pytest.mark.parametrize("size", [1, 3])
def test_held_out_rows_match_a_fit_without_them(case, size):
    gls, groups = fitted(*case), [(row + np.arange(size)) % N for row in range(N)]
    residuals, variances = gls.leave_one_out() if size == 1 else gls.leave_groups_out(groups)
    for row, group in enumerate(groups):
        mean, covariance, _ = bordered(*case, np.setdiff1d(range(N), group), [row])
        assert_allclose(residuals[row], case[2][row] - mean[0])
        assert_allclose(variances[row], covariance[0, 0])


def test_the_held_out_matrix_leaves_out_all_rows_with_a_label(case):
    gls, labels = fitted(*case), np.r_[0, 1, 0, 1, 1, 2 : N - 3]
    H, variances = gls.held_out_matrix(labels)
    for row, label in enumerate(labels):
        mean, covariance, _ = bordered(*case, np.flatnonzero(labels != label), [row])
        assert_allclose(H[row] @ gls.y, case[2][row] - mean[0])
        assert_allclose(variances[row], covariance[0, 0])


def test_an_update_matches_a_new_fit(case):
    K, F, y = case
    updated = fitted(*case).extended(K[N:, :N], K[N:, N:], F[N:], y[N:], np.ones(3))
    assert_allclose(updated.alpha, fitted(*case, slice(None)).alpha)


def test_a_row_that_alone_determines_a_term_is_unpredictable():
    F = np.c_[np.ones(5), np.eye(5)[0]]
    residuals, variances = GLS(np.eye(5), F, np.arange(5.0)).leave_one_out()
    assert residuals[0] == 0 and variances[0] > 1e5 > variances[1:].max()
