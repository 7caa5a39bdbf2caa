"""A field put together from predictions of the scores of its basis."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sklearn_surrogates._gp.linalg import normal_interval
from sklearn_surrogates._gp.prior.gaps import SweepError
from sklearn_surrogates._gp.prior.sweeps import Sweep
from sklearn_surrogates._gp.variants.field.basis import Basis, blocks
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Keeps the errors of a node that never changes away from 0 / 0.
TINY = 1e-300
# A candidate's weight falls with this power of its squared error: twice the error gives 1 / 256.
_WEIGHT_POWER = 4
# The squared error of a row counts for no more than this many typical ones.
_MOST_INFLUENCE = 3.0


def row_weights(squares: Array) -> Array:
    """Robust weights of rows with these squared errors, so that a few poor rows do not dominate."""
    return 1 / (squares / (np.median(squares) or 1.0) + _MOST_INFLUENCE)


def _product(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one product, which is quicker than NumPy's loop over the stack."""
    rows = stack.reshape(np.prod(stack.shape[:-1]), len(matrix))
    return (rows @ matrix).reshape(*stack.shape[:-1], -1)


class ScoreModel(Protocol):
    """Makes b candidate predictions of the r scores of `basis`. The last is the best overall."""

    basis: Basis
    n_components: int
    rows: Array  # the training rows that can be held out
    held_out: Array  # (b, rows, r), each row by models and a basis that have not seen it
    held_out_variances: Array  # (rows, r)
    kept: Array  # (rows, r): what such a basis keeps of the row

    def means(self, U: Array) -> Array:
        """Shape (b, k, r)."""

    def variances(self, U: Array) -> Array:
        """Shape (k, r)."""

    def gradients(self, U: Array) -> Array:
        """Shape (b, k, d, r)."""


def _shares(errors: Array) -> Array:
    shares = ((errors.min(axis=0) + TINY) / (errors + TINY)) ** _WEIGHT_POWER
    return shares / shares.sum(axis=0)


@stored("field")
class Field:
    """Each node averages the candidates, and calibrates its std, by the held-out errors there.

    Predictions are cut off at the `node_bounds`. The std is that of the value before the cut.
    """

    sweep_error: SweepError | None = None
    bounds: Array | None = None

    def __init__(self, model: ScoreModel, Y: Array, bounds: Array | None) -> None:
        self.bounds = bounds
        self.model, self.basis, self.Y, m = model, model.basis, Y, Y.shape[1]
        self.shares = np.empty((len(model.held_out), m))
        self.dropped, self.factors = np.empty(m), np.ones(m)
        self.weights = row_weights(
            ((model.held_out[-1] - self.basis.scores[model.rows]) ** 2).sum(1)
        )
        for nodes, T, residuals in self._held_out():
            rest = T - model.kept @ self.basis.components[:, nodes]
            self.dropped[nodes] = np.mean(rest**2, axis=0)
            shares = _shares(np.einsum("n,bnm,bnm->bm", self.weights, residuals, residuals))
            self.shares[:, nodes] = shares
            if len(shares) > 1:  # a single estimator has calibrated its own std
                squares = np.einsum("bnm,bm->nm", residuals, shares) ** 2
                ratios = squares / (self._variance(model.held_out_variances, nodes) + TINY)
                self.factors[nodes] = ratios.mean(axis=0)
        if len(Y) == 1:
            self.dropped = Y[0] ** 2  # one run says nothing of the spread: take it to be its size

    def cover_gaps(self, U: Array, columns: Array) -> None:
        """Widen the std by the error that the runs U hide, if they sweep the numeric `columns`."""
        model, scores = self.model, self.basis.scores[self.model.rows]
        self.sweep_error = SweepError.of(
            Sweep.of(U, columns),
            lambda V: (model.means(V)[-1], model.variances(V)),
            lambda: (model.held_out[-1] - scores, model.held_out_variances),
            U[model.rows],
            scores,
        )

    def _std(self, variances: Array, U: Array | None, nodes: slice) -> Array:
        """At the points U, or else at held-out runs. Each score shares in a sweep's error."""
        variance = self._variance(variances, nodes)
        if self.sweep_error and U is not None:
            sizes = self.basis.scores.var(axis=0)
            by_node = sizes / sizes.mean() @ self.basis.components[:, nodes] ** 2
            variance += np.outer(self.sweep_error.variance(U), by_node)
        return np.sqrt(variance)

    def _held_out(self) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of nodes, their centred values (rows, w), and the residuals (b, rows, w)."""
        for nodes in blocks(len(self.dropped), len(self.shares) * len(self.Y)):
            T = self.basis.centred(self.Y, nodes)[self.model.rows]
            yield nodes, T, _product(self.model.held_out, self.basis.components[:, nodes]) - T

    def _variance(self, variances: Array, nodes: slice) -> Array:
        spread = variances @ self.basis.components[:, nodes] ** 2
        return self.factors[nodes] * (spread + self.dropped[nodes])

    def _expanded(self, candidates: Array, nodes: slice) -> Array:
        fields = _product(candidates, self.basis.components[:, nodes])
        return np.einsum("b...m,bm->...m", fields, self.shares[:, nodes])

    def _latent(self, means: Array, depth: int = 1) -> Iterator[tuple[slice, Array]]:
        for nodes in blocks(len(self.dropped), depth * len(means) * means.shape[1]):
            yield nodes, self.basis.mean[nodes] + self._expanded(means, nodes)

    def _output(self, T: Array, nodes: slice) -> Array:
        Y = self.basis.scale.inverse(T, nodes)
        return Y if self.bounds is None else np.clip(Y, *self.bounds[:, nodes])

    def _moments(
        self, latent: Iterator[tuple[slice, Array]], variances: Array, U: Array | None = None
    ) -> Array:
        scale, moments = self.basis.scale, np.empty((2, len(variances), len(self.dropped)))
        for nodes, T in latent:
            std = self._std(variances, U, nodes)
            moments[:, :, nodes] = self._output(T, nodes), scale.spread(T, std, nodes)
        return moments

    def mean(self, U: Array) -> Array:
        latent = self._latent(self.model.means(U))
        return np.hstack([self._output(T, nodes) for nodes, T in latent])

    def mean_and_std(self, U: Array) -> Array:
        return self._moments(self._latent(self.model.means(U)), self.model.variances(U), U)

    def interval(self, U: Array, confidence: float) -> Array:
        variances, ends = self.model.variances(U), np.empty((2, len(U), len(self.dropped)))
        for nodes, T in self._latent(self.model.means(U)):
            latent = normal_interval(T, self._std(variances, U, nodes), confidence)
            ends[:, :, nodes] = [self._output(end, nodes) for end in latent]
        return ends

    def leave_one_out(self) -> Array:
        def latent() -> Iterator[tuple[slice, Array]]:
            for nodes, T, residuals in self._held_out():
                # The weights that predict a row are found without that row.
                squares = self.weights[:, None] * residuals**2
                shares = _shares(squares.sum(axis=1, keepdims=True) - squares)
                yield nodes, self.basis.mean[nodes] + T + (shares * residuals).sum(axis=0)

        return self._moments(latent(), self.model.held_out_variances)

    def gradient(self, U: Array) -> Array:
        slopes, result = self.model.gradients(U), np.empty((len(U), len(self.dropped), U.shape[1]))
        for nodes, T in self._latent(self.model.means(U), U.shape[1]):
            stretch = self.basis.scale.stretch(T, nodes)
            if self.bounds is not None:
                stretch = stretch * (self._output(T, nodes) == self.basis.scale.inverse(T, nodes))
            result[:, nodes] = self._expanded(slopes, nodes).swapaxes(1, 2) * stretch[..., None]
        return result
