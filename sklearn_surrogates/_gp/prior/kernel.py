"""The prior correlation: input warps, length scales and directions, a correlation, and effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.linalg import add_product
from sklearn_surrogates._gp.prior.correlations import Radial, Separable
from sklearn_surrogates._gp.prior.effects import Effects
from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._gp.prior.warps import log_warp
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Takes weights (m, n) to the gradients (m, d) of each query's weighted sum of covariances.
Pullback: TypeAlias = Callable[[Array], Array]
# A matrix product gives distances faster from this many terms on, and accurately up to this
# coordinate.
_LEAST_TERMS, _FARTHEST = 20_000, 15
# With directions, the prior of the inputs' own log length scales is this much longer.
_LENGTH_SHIFT = 2.0
# The prior std of an input's weight in a direction, which is an inverse length scale.
_WEIGHT_STD = 1.5
# The log sharpness of a transition a hundredth of the range wide. Rows cannot locate a sharper one.
_SHARPEST = 4.6


@stored("directions")
@dataclass(frozen=True)
class Directions:
    """Coordinates that the correlation sees beside the inputs: directions, and transitions.

    A direction is a linear combination of the inputs. With long scales for the inputs themselves, a
    few directions make a ridge function; with usual ones, they rotate the correlation's axes.

    A transition is the tanh of a direction. It shortens the length scale across a plane and leaves
    it alone elsewhere, which makes the process nonstationary. The keys of its hyperparameters,
    which users and journals see, are "normals" and "front_...".

    Every method takes the warped and centred inputs V, of shape (n, d).
    """

    d: int
    n_directions: int
    n_transitions: int

    def blocks(self) -> list[Block]:
        d, k, m = self.d, self.n_directions, self.n_transitions
        # Each has a size, a start, two bounds, and the mean and std of its prior.
        blocks = [
            Block("directions", k * d, 0.0, -200.0, 200.0, 0.0, _WEIGHT_STD, max_step=1.0),
            Block("normals", m * d, 0.0, -5.0, 5.0, 0.0, d**-0.5, max_step=0.2),
            Block("front_offset", m, 0.0, -5.0, 5.0, 0.0, 0.4, max_step=0.1),
            Block("front_sharpness", m, 2.0, 0.0, _SHARPEST, 2.0, 1.5, max_step=0.7),
            Block("front_height", m, 0.0, -8.0, 4.0, 0.0, 1.5, max_step=1.0),
        ]
        return [block for block in blocks if block.size]

    def axes(self, params: Params) -> Array:
        """The weights (k + m, d) of the directions, then of the transitions."""
        directions = params["directions"] if self.n_directions else ()
        normals = params["normals"] if self.n_transitions else ()
        return np.r_[directions, normals].reshape(-1, self.d)

    def coordinates(self, V: Array, params: Params) -> tuple[Array, Array]:
        """Their values (n, k + m), and their slopes along their axes."""
        Z, k = V @ self.axes(params).T, self.n_directions
        rates = np.ones(Z.shape)
        if self.n_transitions:
            sharpness, height = np.exp(params["front_sharpness"]), np.exp(params["front_height"])
            level = np.tanh(sharpness * (Z[:, k:] - params["front_offset"]))
            Z[:, k:], rates[:, k:] = height * level, height * sharpness * (1 - level**2)
        return Z, rates

    def mean_squared_slopes(self, params: Params) -> Array:
        """Summed over the coordinates, by input. A transition is taken to lie inside the cube."""
        weights = np.ones(self.n_directions + self.n_transitions)
        if self.n_transitions:
            logs = 2 * params["front_height"] + params["front_sharpness"]
            weights[self.n_directions :] = 4 / 3 * np.exp(logs)
        return weights @ self.axes(params) ** 2

    def moves(self, V: Array, params: Params) -> tuple[Array, Array]:
        """For each hyperparameter, the coordinate that it moves, and by how much (n, p)."""
        (Z, rates), k = self.coordinates(V, params), self.n_directions
        every = np.arange(Z.shape[1])
        moves = [(rates[:, :, None] * V[:, None]).reshape(len(V), -1)]
        if self.n_transitions:
            across = V @ self.axes(params)[k:].T - params["front_offset"]
            moves += [-rates[:, k:], rates[:, k:] * across, Z[:, k:]]
        return np.r_[every.repeat(self.d), np.tile(every[k:], 3)], np.hstack(moves)


@stored("kernel_form")
@dataclass(frozen=True)
class KernelForm:
    """A kernel without values for its hyperparameters."""

    correlation: Radial | Separable
    groups: Array  # (d,) the length scale of each column; the levels of a category share one
    warped: Array  # indices of the columns with an input warp
    effects: Effects | None = None
    length_prior_std: float = 2.5  # of their logarithms
    directions: Directions | None = None
    n_constant: int = 0  # of the length scales: those whose inputs do not vary

    @property
    def n_scales(self) -> int:
        return int(self.groups.max()) + 1

    def blocks(self) -> list[Block]:
        """The hyperparameters, in the order that every list of derivatives follows."""
        centre, std = (
            np.log(np.sqrt(max(self.n_scales - self.n_constant, 1)) / 2),
            self.length_prior_std,
        )
        length = Block("length", self.n_scales, centre, np.log(1e-3), np.log(1e4), centre, std)
        if self.directions and self.directions.n_directions:
            # Directions may explain everything, so the inputs' scales may all grow together.
            mean = centre + _LENGTH_SHIFT
            length = length._replace(prior_mean=mean, prior_std=2.0, common_std=3.0)
        blocks = [length]
        if len(self.warped):
            blocks.append(Block("input_warp", len(self.warped), 0.0, -10.0, 10.0, 0.0, 1.0, 0.5))
        if self.directions:
            blocks += self.directions.blocks()
        blocks += self.correlation.blocks(len(self.groups))
        if self.effects:
            blocks += self.effects.blocks()
        return blocks

    def scale(self, U: Array, params: Params) -> tuple[Array, Array]:
        """Z, and dZ/dU of its first d columns. Centring keeps matrix products accurate."""
        inverse = np.exp(-params["length"])[self.groups]
        Z, slopes = (U - 0.5) * inverse, inverse + np.zeros(U.shape)
        if len(self.warped):
            warped, slope = log_warp(U[:, self.warped], params["input_warp"])
            Z[:, self.warped] = (warped - 0.5) * inverse[self.warped]
            slopes[:, self.warped] *= slope
        if self.directions:
            Z = np.hstack([Z, self.directions.coordinates(Z / inverse, params)[0]])
        return Z, slopes

    def unscaled(self, Z: Array, params: Params) -> Array:
        """V: the inputs behind Z, warped and centred."""
        return Z[:, : len(self.groups)] * np.exp(params["length"])[self.groups]

    def on_inputs(self, by_z: Array, Z: Array, params: Params) -> Array:
        """The chain rule from gradients by all of Z to those by its first d columns."""
        if not self.directions:
            return by_z
        d, V = len(self.groups), self.unscaled(Z, params)
        rates = self.directions.coordinates(V, params)[1]
        by_v = (by_z[:, d:] * rates) @ self.directions.axes(params)
        return by_z[:, :d] + by_v * np.exp(params["length"])[self.groups]


def squared_distances(A: Array, B: Array, exact: bool = False) -> Array:
    """From one matrix product, unless that would lose digits that matter."""
    if exact or len(A) * B.size < _LEAST_TERMS or np.abs(B).max() > _FARTHEST:
        return cdist(A, B, "sqeuclidean")
    a2, b2 = np.einsum("ij,ij->i", A, A), np.einsum("ij,ij->i", B, B)
    left, right = np.empty((len(A), A.shape[1] + 2)), np.empty((len(B), B.shape[1] + 2))
    left[:, :-2], left[:, -2], left[:, -1] = -2 * A, a2, 1
    right[:, :-2], right[:, -2], right[:, -1] = B, 1, b2
    r2 = left @ right.T
    return np.abs(r2, out=r2)


def separable_product(correlation: Separable, A: Array, B: Array, params: Params) -> Array:
    k = np.ones((len(A), len(B)))
    for j in range(A.shape[1]):
        k *= correlation.factor(A[:, j, None] - B[:, j], j, params)
    return k


@stored("sites", omit=["below"])
class Sites(NamedTuple):
    """Points, with all that a kernel computes from each one alone."""

    U: Array
    Z: Array
    slopes: Array
    effects: Array  # the effects' features times their amplitudes
    # (n, 2): the inputs along which each row is differentiated, with -1 for none.
    axes: Array
    # In co-Kriging, the `Query` of the level below at these points.
    below: Any = None

    def joined(self, other: "Sites") -> "Sites":
        return Sites(*map(np.vstack, zip(self[:-1], other[:-1])))


class Prior(Protocol):
    """What a posterior needs to know of the covariance, over the process variance."""

    def sites(self, U: Array) -> Sites: ...

    def adopted(self, a: Sites) -> Sites:
        """`a` made valid for this prior, after it was joined, loaded or made by another."""

    def pullback(self, a: Sites, terms: Sequence[tuple[Sites, Array]]) -> Array:
        """The gradients at `a` of a sum of covariances with sites, each under its weights."""

    def between(self, a: Sites, b: Sites) -> Array: ...

    def between_with_pullback(self, a: Sites, b: Sites) -> tuple[Array, Pullback]: ...

    def variance(self, a: Sites) -> Array: ...

    def variance_gradient(self, a: Sites) -> Array: ...


@stored("kernel")
class Kernel:
    """A kernel with fixed hyperparameters."""

    def __init__(self, form: KernelForm, params: Params) -> None:
        self.form, self.params = form, params
        self.amplitudes = form.effects.amplitudes(params) if form.effects else np.empty(0)

    def sites(self, U: Array) -> Sites:
        axes = np.full((len(U), 2), -1)
        features = self.form.effects.features(U) if self.form.effects else U[:, :0]
        return Sites(U, *self.form.scale(U, self.params), features * self.amplitudes, axes)

    def adopted(self, a: Sites) -> Sites:
        return a

    def pullback(self, a: Sites, terms: Sequence[tuple[Sites, Array]]) -> Array:
        return np.sum([self.between_with_pullback(a, b)[1](w) for b, w in terms], axis=0)

    def _with_effects(self, k: Array, a: Sites, b: Sites) -> Array:
        return add_product(k, a.effects, b.effects) if self.form.effects else k

    def between(self, a: Sites, b: Sites) -> Array:
        correlation = self.form.correlation
        if isinstance(correlation, Radial):
            k = correlation.value(squared_distances(a.Z, b.Z, not correlation.smooth), self.params)
        else:
            k = separable_product(correlation, a.Z, b.Z, self.params)
        return self._with_effects(k, a, b)

    def between_with_pullback(self, a: Sites, b: Sites) -> tuple[Array, Pullback]:
        correlation = self.form.correlation
        if isinstance(correlation, Radial):
            r2 = squared_distances(a.Z, b.Z, not correlation.smooth)
            k, G, _ = correlation.evaluate(r2, self.params)
        else:
            k = separable_product(correlation, a.Z, b.Z, self.params)
        effects = self.form.effects
        slopes = effects.slopes(a.U) if effects else (k, k)

        def pullback(weights: Array) -> Array:
            if isinstance(correlation, Radial):
                M = weights * G
                gradient = M @ b.Z - M.sum(axis=1, keepdims=True) * a.Z
            else:
                M, gradient = weights * k, np.empty_like(a.Z)
                for j in range(a.Z.shape[1]):
                    slope = correlation.log_slopes(a.Z[:, j, None] - b.Z[:, j], j, self.params)[0]
                    gradient[:, j] = np.einsum("ij,ij->i", M, slope)
            gradient = self.form.on_inputs(gradient, a.Z, self.params) * a.slopes
            if effects:
                loads = weights @ b.effects * self.amplitudes
                gradient[:, effects.columns] += effects.gradient(slopes, loads)
            return gradient

        return self._with_effects(k.copy(), a, b), pullback

    def variance(self, a: Sites) -> Array:
        variance = 1 + np.einsum("ij,ij->i", a.effects, a.effects)
        if effects := self._levelled(a):
            # Far outside the data the effects level off, but the function may keep its slope.
            variance += effects.overshoot(a.U)[0] ** 2 @ self._squared_slopes(effects)
        return variance

    def _levelled(self, a: Sites) -> Effects | None:
        """The effects, if a point is far enough outside the data for them to level off."""
        effects = self.form.effects
        is_far = effects and np.abs(a.U - 0.5).max(initial=0) > (1 + effects.margin) / 2
        return effects if is_far else None

    def _squared_slopes(self, effects: Effects) -> Array:
        return self.amplitudes**2 @ effects.mean_squared_slopes

    def variance_gradient(self, a: Sites) -> Array:
        gradient, effects = np.zeros_like(a.slopes), self.form.effects
        if effects:
            loads = 2 * a.effects * self.amplitudes
            gradient[:, effects.columns] = effects.gradient(effects.slopes(a.U), loads)
        if effects := self._levelled(a):
            cut, slopes = effects.overshoot(a.U)
            gradient[:, effects.columns] += 2 * cut * slopes * self._squared_slopes(effects)
        return gradient

    def length_scales(self) -> Array:
        """On the unit cube. With directions or effects: those that give the same mean slopes."""
        lengths, form = np.exp(self.params["length"]), self.form
        if not (form.effects or form.directions):
            return lengths
        variances, rates = self.amplitudes**2, lengths**-2
        if form.directions:
            by_column = form.directions.mean_squared_slopes(self.params)
            rates += np.bincount(form.groups, by_column) / np.bincount(form.groups)
        if form.effects:
            rates[form.groups[form.effects.columns]] += self._squared_slopes(form.effects)
        return np.sqrt((1 + variances.sum()) / rates)

    def derivative_noise(self, axes: Array) -> Array:
        """The noise of derivatives along `axes`, over the process variance."""
        return np.zeros(len(axes))
