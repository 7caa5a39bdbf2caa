"""Shares of a model's variance, and their intervals: what Sobol indices and Shapley effects share.

A *design* takes two independent draws of the inputs for each row, and mixes them into k points.
Each share is a mean of products of the outputs there, over another for the variance.

The sample's error is the scatter between parts of the sample. The model's is the scatter under
random error fields of the size of its std. Their shape is not known for every kind of model, so
they take all shapes: smooth or rough, in one input or in all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import stats
from scipy.special import ndtr

from sklearn_surrogates._probability.importance_sampling import normal_points
from sklearn_surrogates._utils.checks import check_count, sampler_generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.inspection._scattered import Scattered, warn_if_heavy, warn_if_outside

# The sample is split into this many runs of the sequence. The whole is more even than they
# suggest, so the error is on the safe side.
_PARTS = 16
# The mean of this many rows is taken off the outputs; its error adds under 0.1 % to a variance.
_PILOT_ROWS = 2048
# This many error fields are tried, each on this many rows.
_FIELDS, _FIELD_ROWS = 200, 256
# A field has this many radians across the inputs' range, between these on a logarithmic scale.
_RADIANS = (1.0, 30.0)
# The most numbers that are held at a time.
_MOST_VALUES = 2**22
# A variance below this share of the mean square is round-off.
_ROUND_OFF = 1e-26


@dataclass(frozen=True)
class Values:
    """Outputs at n rows: `mean` (..., n, m), plus for each field a sum of field times std."""

    mean: Array
    errors: tuple[tuple[Array, Array], ...] = ()  # fields (..., n, fields) and stds (..., n, m)

    def __getitem__(self, index: Any) -> "Values":
        return Values(self.mean[index], tuple((g[index], std[index]) for g, std in self.errors))

    def __add__(self, other: "Values") -> "Values":
        return Values(self.mean + other.mean, self.errors + other.errors)

    def __sub__(self, other: "Values") -> "Values":
        return self + Values(-other.mean, tuple((-g, std) for g, std in other.errors))

    def __matmul__(self, other: "Values") -> Array:
        """The products, summed over the rows: (fields, m), or (1, m) without errors."""
        total = np.einsum("nm,nm->m", self.mean, other.mean)[None]
        for one, two in ((self, other), (other, self)):
            total = total + sum(g.T @ (std * two.mean) for g, std in one.errors)
        return total + sum((g * h).T @ (s * t) for g, s in self.errors for h, t in other.errors)


class Mixed(NamedTuple):
    scores: Array  # (k, n, d); the first two are the independent draws
    X: Array
    # From outputs less their mean: the sum behind each share, and last that behind the variance.
    terms: Callable[[Values], list[Array]]

    def sums(self, values: Values) -> Array:
        """Of shape (fields, m, shares + 1)."""
        return np.stack(self.terms(values), axis=-1)


class Design(Protocol):
    width: int  # the normal coordinates of a row
    n_points: int
    n_shares: int

    def mixed(self, Z: Array) -> Mixed: ...


class Shares(NamedTuple):
    values: Array  # (..., shares)
    intervals: Array  # (..., shares, 2)


def _error_fields(d: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Waves of unit variance over the inputs' ranks. The first is zero, and is the model itself."""
    directions = rng.normal(size=(d, _FIELDS)) * rng.random((d, _FIELDS)) ** rng.uniform(
        0, d, _FIELDS
    )
    waves = directions / np.linalg.norm(directions, axis=0) * np.geomspace(*_RADIANS, _FIELDS)
    phases, sizes = rng.uniform(0, 2 * np.pi, _FIELDS), np.sqrt(rng.chisquare(2, _FIELDS))
    sizes[0] = 0
    return lambda scores: sizes * np.cos(ndtr(scores) @ waves + phases)


def _chunks(design: Design, Z: Array, depth: int) -> Iterator[Mixed]:
    size = max(_MOST_VALUES // (design.n_points * depth), 1)
    return map(design.mixed, np.split(Z, range(size, len(Z), size)))


def _ratios(sums: Array) -> Array:
    return sums[..., :-1] / np.where(sums[..., -1:] > 0, sums[..., -1:], np.inf)


def _shares(parts: Array, fields: Array | None) -> Shares:
    """From the sums of each part of the sample, and those under each error field."""
    found, variance = _ratios(parts.sum(axis=0)), parts[..., -1:].mean(axis=0)
    misses = (parts[..., :-1] - found * parts[..., -1:]) / np.where(variance > 0, variance, np.inf)
    error = stats.t.isf(0.025, len(parts) - 1) * misses.std(axis=0, ddof=1) / np.sqrt(len(parts))
    if fields is not None:
        ends = np.quantile(_ratios(fields[1:]) - _ratios(fields[0]), [0.025, 0.975], axis=0)
        # The farther end counts both ways: what an error can do, the model's may have done already.
        error = np.hypot(error, np.abs(ends).max(axis=0))
    found = found.clip(0, 1)
    return Shares(found, np.stack([found - error, found + error], axis=-1).clip(0, 1))


def variance_shares(
    model: Scattered, design: Design, n_samples: int, random_state: Seed
) -> tuple[Shares, Shares]:
    """Those of each output (m, shares), and of all together, weighted by their variance."""
    check_count("n_samples", n_samples, least=2)
    n, rng = 1 << int(n_samples - 1).bit_length(), sampler_generator(random_state)
    m, d = model.n_outputs if model.probe.is_whole else 1, model.d
    size = n * (design.width + 2) * 3 + 3 * (_FIELDS * model.has_std + _PARTS) * m * design.n_shares
    check_memory(f"{n} samples of {d} inputs and {m} outputs", size, "Lower n_samples, or group.")
    Z = normal_points(n, design.width, rng)
    X = model.inputs(Z[:, :d])
    warn_if_outside(model.is_outside(X).mean(), stacklevel=4)
    pilot = np.array_split(X[:_PILOT_ROWS], 1 + min(n, _PILOT_ROWS) * m // _MOST_VALUES)
    centre = sum(model.mean(rows).sum(axis=0) for rows in pilot) / min(n, _PILOT_ROWS)
    sums, squares = np.zeros((min(_PARTS, n), m, design.n_shares + 1)), []
    for total, part in zip(sums, np.split(Z, len(sums))):
        for mixed in _chunks(design, part, m + 3 * d):
            y = model.mean(mixed.X.reshape(-1, d)).reshape(design.n_points, -1, m) - centre
            total += mixed.sums(Values(y))[0]
            squares.append((y[:2] ** 2).sum(axis=2).ravel())
    floor = _ROUND_OFF * n * centre**2
    sums[:, sums[..., -1].sum(axis=0) <= floor] = 0
    if sums.any():
        warn_if_heavy(np.concatenate(squares), "the shares and their intervals", stacklevel=4)
    if not model.has_std:
        return _shares(sums, None), _shares(sums.sum(axis=1), None)
    waves, fields = _error_fields(d, rng), np.zeros((_FIELDS, m, design.n_shares + 1))
    for mixed in _chunks(design, Z[:_FIELD_ROWS], 2 * m + d + _FIELDS):
        mean, std = model.moments(mixed.X.reshape(-1, d)).reshape(2, design.n_points, -1, m)
        fields += mixed.sums(Values(mean - centre, ((waves(mixed.scores), std),)))
    fields[fields[..., -1] <= floor] = 0
    return _shares(sums, fields), _shares(sums.sum(axis=1), fields.sum(axis=1))
