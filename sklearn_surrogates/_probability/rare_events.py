"""The probability of a rare event, with an error that also covers what the sampler misses.

Subset simulation spreads particles over the event, and a mixture fitted to them is sampled for its
probability. Importance sampling alone is silently too low where the mixture leaves a part of the
event out. So its weights are capped, and particles that the fit has not seen measure the share of
the event that the cap removes: a bridge estimator, in the sense of Meng and Wong.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sklearn_surrogates._probability.design_points import around_design_points
from sklearn_surrogates._probability.mixtures import best_size, fitted_mixture
from sklearn_surrogates._probability.subset_simulation import (
    Excess,
    Particles,
    scouts,
    subset_simulation,
)
from sklearn_surrogates._utils.typing import Array

# The event is sampled this many times independently, and the particles are split into as many
# families by descent. Their scatter gives the error.
REPEATS = 16
# Each of this many mixtures is fitted without some of the families.
_FOLDS = 4
# The search for design points may take this many evaluations for each particle.
_DESIGN_BUDGET = 8
# No point of a repeat may carry more than this share of the probability.
_CAP = 0.05
# With fewer points in the event, only a bound is known: the weight of this many nearest to it.
_LEAST_HITS = 10
_T_95 = float(stats.t.isf(0.025, REPEATS - 1))


class Chances(NamedTuple):
    """Of each of k events: its probability with the ends of a 95 % interval, and points of it."""

    estimates: Array  # (k, 3)
    Z: Array  # of the first event
    weights: Array

    def share(self, is_counted: Array) -> float:
        """Of the first event, that of these of its points."""
        return float(self.weights @ is_counted / (self.weights.sum() + 1e-300))


def _with_interval(repeats: Array) -> Array:
    """From independent estimates (k, REPEATS). It is even in the logarithm, as their errors are."""
    mean = repeats.mean(axis=1)
    factor = np.exp(_T_95 * stats.sem(repeats / np.where(mean > 0, mean, 1)[:, None], axis=1))
    return np.column_stack([mean, mean / factor, mean * factor])


def _by_family(particles: Particles, values: Array) -> Array:
    """Each family's part of the mean of `values` (k, n), scaled to stand for all."""
    members = particles.ancestors[:, None] % REPEATS == np.arange(REPEATS)
    return values @ members.astype(float) * REPEATS / len(members)


def _estimates(particles: Particles, held_out: Array, weights: Array, inside: Array) -> Array:
    """From the sample's `weights` (REPEATS, n), and those that the particles would have in it."""
    is_in = particles.values > 0
    counted = _with_interval(particles.probability * _by_family(particles, is_in))
    plain = (inside * weights).sum(axis=2)
    if not particles.are_in_event:
        return _with_interval(plain)
    cap = _CAP * max(np.median(plain[0]), particles.probability)
    capped = (inside * np.minimum(weights, cap)).sum(axis=2)
    lost = _by_family(particles, is_in * (1 - cap / np.maximum(held_out, cap)))
    kept = 1 - lost[0].mean()
    if not (capped[0].any() and kept > 0):
        return counted
    # Each repeat's estimate of the first event, to first order in its two errors.
    whole = capped[0].mean() / kept
    wholes = whole + (capped[0] - whole * (_by_family(particles, is_in[:1])[0] - lost[0])) / kept
    shares = lost - lost.mean(axis=1, keepdims=True) * _by_family(particles, is_in[:1])
    bridged = _with_interval(capped + np.outer(lost.mean(axis=1), wholes) + whole * shares)
    is_vaguer = bridged[0, 2] / bridged[0, 0] > counted[0, 2] / counted[0, 0]
    found = counted if is_vaguer and counted[0, 0] > capped[0].mean() else bridged
    # A hit above the cap may be of a part that no particle has found.
    found[:, 2] = np.maximum(found[:, 2], plain.mean(axis=1))
    return found


def chances(excess: Excess, d: int, n_particles: int, n: int, rng: np.random.Generator) -> Chances:
    """Of the events `excess(Z) > 0`, one to a row, of which the first holds all the others.

    Each repeat takes n points. Both counts are powers of two.
    """
    particles = subset_simulation(excess, d, n_particles, rng)
    hits, scouted = scouts(excess, d, n_particles, rng)
    designed = around_design_points(excess, hits, _DESIGN_BUDGET * n_particles)
    guide, others = particles, scouted.Z
    if scouted.are_in_event and not particles.are_in_event:
        guide, others = scouted, others[:0]
    folds, held_out, size, samples = guide.ancestors % _FOLDS, np.empty(len(guide.Z)), 0, []
    for fold in np.argsort(-np.bincount(folds, minlength=_FOLDS), kind="stable"):
        unseen, seen = guide.Z[folds == fold], np.vstack([guide.Z[folds != fold], others])
        seen = seen if len(seen) else unseen
        size = size or best_size(seen, unseen, rng)
        sampler = fitted_mixture(seen, size, rng)
        sampler = sampler if designed is None else sampler.joined(designed)
        held_out[folds == fold] = sampler.weights(unseen, n)
        samples += [sampler.draw(n, rng) for _ in range(REPEATS // _FOLDS)]
    Z, weights = map(np.concatenate, zip(*samples))
    values = excess(Z)
    inside = values > 0
    found = _estimates(particles, held_out, weights.reshape(-1, n), inside.reshape(-1, REPEATS, n))
    if inside[0].sum() < _LEAST_HITS and not particles.are_in_event:
        nearest = values[0] >= np.sort(values[0])[-_LEAST_HITS]  # on a plateau, all of it
        bound = min(_LEAST_HITS * weights[nearest].max() / REPEATS, particles.probability)
        found[:, 2] = np.maximum(found[:, 2], bound)
    return Chances(found, Z[inside[0]], weights[inside[0]])
