"""The correlation matrix of the training values, and its derivatives by the hyperparameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from sklearn_surrogates._gp.linalg import add_product, lower_times, lower_trace
from sklearn_surrogates._gp.prior.correlations import Radial, Separable
from sklearn_surrogates._gp.prior.kernel import KernelForm, separable_product, squared_distances
from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._gp.prior.warps import log_warp_sensitivity
from sklearn_surrogates._utils.typing import Array

# The side of a square of floats of which several fit in a processor's cache.
_TILE = 128


class Gram(ABC):
    """A noise-free correlation matrix at one value of the hyperparameters."""

    matrix: Array

    @abstractmethod
    def derivatives(self) -> Iterator[Array]:
        """The matrix's derivatives, one at a time, in the order of the blocks."""

    def contract(self, W: Array, alpha: Array) -> tuple[Array, Array]:
        """trace(W dK), shape (p,), and dK @ alpha, shape (n, p)."""
        traces, products = zip(*[(lower_trace(W, dK), dK @ alpha) for dK in self.derivatives()])
        return np.array(traces), np.column_stack(products)

    def length_curvature(self, W: Array) -> Array | None:
        """trace(W d2K) for each pair of log length scales, where it has a closed form."""
        return None


class _ValueGram(Gram):
    def __init__(self, design: "ValueDesign", params: Params) -> None:
        self.design, self.form, self.params = design, design.form, params
        self.Z = self.form.scale(design.U, params)[0]
        effects = self.form.effects
        self.effects = design.features * effects.amplitudes(params) if effects else design.features

    def _add_effects(self) -> None:
        if self.form.effects:
            self.matrix = add_product(self.matrix, self.effects, self.effects)

    def _effect_derivatives(self) -> Iterator[Array]:
        for loading in self.form.effects.loadings.T if self.form.effects else []:
            yield (self.effects * loading) @ self.effects.T

    def _moves(self) -> tuple[Array, Array]:
        """The columns of Z that hyperparameters move (k,), and those derivatives (n, k)."""
        form, params, d = self.form, self.params, len(self.form.groups)
        columns, moves, by_warp = [np.arange(d)], [-self.Z[:, :d]], self.Z[:, :0]
        if len(form.warped):
            by_warp = log_warp_sensitivity(self.design.U[:, form.warped], params["input_warp"])[0]
            columns.append(form.warped)
            moves.append(by_warp * np.exp(-params["length"])[form.groups[form.warped]])
        if form.directions:
            V = form.unscaled(self.Z, params)
            own, by_own = form.directions.moves(V, params)
            rates, axes = form.directions.coordinates(V, params)[1], form.directions.axes(params)
            through = rates[:, :, None] * axes[:, form.warped] * by_warp[:, None]
            columns += [d + own, d + np.arange(len(axes)).repeat(len(form.warped))]
            moves += [by_own, through.reshape(len(V), -1)]
        return np.concatenate(columns), np.hstack(moves)

    @abstractmethod
    def _slope(self, column: int) -> Array:
        """Derivative of the correlation by the difference in one column of Z."""

    def _scale_derivatives(self) -> Iterator[Array]:
        columns, moves = self._moves()
        for members in self.design.tie.T:
            total = np.zeros_like(self.matrix)
            for i in np.flatnonzero(members):
                total += self._slope(columns[i]) * (moves[:, i, None] - moves[:, i])
            yield total


class RadialGram(_ValueGram):
    def __init__(self, design: "ValueDesign", params: Params, correlation: Radial) -> None:
        super().__init__(design, params)
        self.correlation = correlation
        self.matrix, self.G, *self.by_smoothness = self._evaluated()
        self._add_effects()

    def _evaluated(self) -> list[Array]:
        """k, G and the derivatives by the smoothness: in tiles that stay in the cache, mirrored."""
        n, Z, found = len(self.Z), self.Z, list[Array]()
        if n <= 2 * _TILE:
            k, G, more = self.correlation.evaluate(self._distances(), self.params)
            return [k, G, *more]
        for i, j in combinations_with_replacement(range(0, n, _TILE), 2):
            rows, columns = slice(i, i + _TILE), slice(j, j + _TILE)
            r2 = squared_distances(Z[rows], Z[columns], not self.correlation.smooth)
            if i == j:
                np.fill_diagonal(r2, 0)
            k, G, more = self.correlation.evaluate(r2, self.params)
            found = found or [np.empty((n, n)) for _ in range(2 + len(more))]
            for whole, tile in zip(found, [k, G, *more]):
                whole[rows, columns], whole[columns, rows] = tile, tile.T
        return found

    def _distances(self) -> Array:
        r2 = squared_distances(self.Z, self.Z, not self.correlation.smooth)
        np.fill_diagonal(r2, 0)
        return r2

    def _slope(self, column: int) -> Array:
        return self.G * (self.Z[:, column] - self.Z[:, column, None])

    def derivatives(self) -> Iterator[Array]:
        yield from self._scale_derivatives()
        yield from self.by_smoothness
        yield from self._effect_derivatives()

    def contract(self, W: Array, alpha: Array) -> tuple[Array, Array]:
        # dK = -G * (z - z') * (t - t') for a column z moved by t. Multiplied out, both results
        # come from products of an n x n matrix with thin ones.
        columns, T = self._moves()
        n, d = self.Z.shape
        padded = np.column_stack([self.Z, np.ones(n)])
        MZ = lower_times(W * self.G.T, padded)
        pull = MZ[:, :d] - MZ[:, d:] * self.Z
        Z, k = self.Z[:, columns], len(columns)
        sums = self.G @ (np.hstack([padded, T, Z * T]) * alpha[:, None])
        by_z, by_one = sums[:, columns], sums[:, d : d + 1]
        by_t, by_zt = sums[:, -2 * k : -k], sums[:, -k:]
        traces = [2 * np.einsum("ij,ij->j", pull[:, columns], T) @ self.design.tie]
        products = [(Z * by_t + T * (by_z - Z * by_one) - by_zt) @ self.design.tie]
        for dK in self.by_smoothness:
            traces.append([lower_trace(W, dK)])
            products.append(dK @ alpha)
        if self.form.effects:
            E, loadings = self.effects, self.form.effects.loadings
            traces.append(np.einsum("ij,ij->j", lower_times(W, E), E) @ loadings)
            products.append(E @ (loadings * (alpha @ E)[:, None]))
        return np.concatenate(traces), np.column_stack(products)

    def length_curvature(self, W: Array) -> Array:
        # Martin's eqs. 40 and 42 on the log scale: d2K = H D_i D_j - 2 [i = j] G D_i.
        H = self.correlation.curvature(self._distances(), self.params)
        d = self.Z.shape[1]
        traces = np.empty((d, d))
        for i in range(d):
            squares = (self.Z[:, i, None] - self.Z[:, i]) ** 2
            M = W * (H * squares).T
            pull = lower_times(M, np.ones((len(M), 1))) * self.Z - lower_times(M, self.Z)
            traces[i] = 2 * np.einsum("ij,ij->j", pull, self.Z)
            traces[i, i] -= 2 * lower_trace(W, self.G * squares)
        tie = self.design.tie[:d, : self.form.n_scales]
        return tie.T @ traces @ tie


class SeparableGram(_ValueGram):
    def __init__(self, design: "ValueDesign", params: Params, correlation: Separable) -> None:
        super().__init__(design, params)
        self.correlation = correlation
        self.product = separable_product(correlation, self.Z, self.Z, params)
        self.matrix = self.product.copy()
        self._add_effects()

    def _log_slopes(self, column: int) -> list[Array]:
        h = self.Z[:, column, None] - self.Z[:, column]
        return self.correlation.log_slopes(h, column, self.params)

    def _slope(self, column: int) -> Array:
        return self.product * self._log_slopes(column)[0]

    def derivatives(self) -> Iterator[Array]:
        yield from self._scale_derivatives()
        for block in self.correlation.blocks(self.Z.shape[1]):
            for column in range(block.size):
                yield self.product * self._log_slopes(column)[1]
        yield from self._effect_derivatives()


class ValueDesign:
    """Function values observed at the rows of U."""

    def __init__(self, U: Array, form: KernelForm) -> None:
        self.U, self.form = U, form
        self.features = form.effects.features(U) if form.effects else U[:, :0]
        # Sums the moves of single columns into the derivatives by the hyperparameters.
        warps = form.n_scales + np.arange(len(form.warped))
        owners, size = [form.groups, warps], form.n_scales + len(warps)
        if extra := form.directions:
            own = size + np.arange(sum(block.size for block in extra.blocks()))
            owners += [own, np.tile(warps, extra.n_directions + extra.n_transitions)]
            size += len(own)
        self.tie = np.eye(size)[np.concatenate(owners)]

    def blocks(self) -> list[Block]:
        return self.form.blocks()

    def gram(self, params: Params) -> Gram:
        correlation = self.form.correlation
        if isinstance(correlation, Radial):
            return RadialGram(self, params, correlation)
        return SeparableGram(self, params, correlation)
