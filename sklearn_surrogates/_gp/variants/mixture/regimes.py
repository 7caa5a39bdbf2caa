"""Two regimes with a jump between them, as when a part buckles or a flow separates.

One process serves both, with the regime as one more input and as a term of the trend, so that a
small regime borrows its shape from the large one. A regime of equal values needs no process.
The evidence is that of y given the labels, times that of the labels given the inputs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.fit import (
    RESOLUTION,
    STAGE_ROWS,
    Selected,
    conditioned,
    fit_values,
    select_model,
)
from sklearn_surrogates._gp.observations import Observations, site_labels
from sklearn_surrogates._gp.posterior import log_density
from sklearn_surrogates._gp.prior.trends import Polynomial
from sklearn_surrogates._gp.prior.warps import sides_of
from sklearn_surrogates._gp.robust.ties import piles_up
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec
from sklearn_surrogates._gp.structure.selection import LEAST_LEAD, SINGLE_MODEL_STEPS, ModelSearch
from sklearn_surrogates._gp.variants.mixture.gate import Gate, fit_gate
from sklearn_surrogates._gp.variants.mixture.labels import LEAST_REGIME, guess_labels, label_entropy
from sklearn_surrogates._gp.variants.mixture.model import Mixture, Part, Regimes, with_label
from sklearn_surrogates._utils.typing import Array

# Fewer rows cannot tell a jump from a steep slope.
_LEAST_ROWS = 12
# Rounds of moving rows to the regime that predicts them better.
_RELABELLINGS = 4
# The quick fit has no added structures, so it may trail the leader by this much for each row.
_QUICK_HANDICAP = 0.5
# A row is within a transition until the tanh has reached this.
_WITHIN_TRANSITION = 0.95


class Split(NamedTuple):
    """`labels` flags the second regime, which `model` lacks if it `is_constant`."""

    labels: Array
    is_constant: bool
    gate: Gate
    gate_rows: Array
    model: Selected
    log_evidence: float


def _labelled(
    data: Observations, spec: ModelSpec, labels: Array, is_constant: bool
) -> tuple[Observations, ModelSpec]:
    d = data.U.shape[1]
    groups = spec.groups or tuple(range(d))
    data, spec = (
        replace(data, U=with_label(data.U, labels)),
        replace(spec, groups=(*groups, max(groups) + 1)),
    )
    return (
        (data[~labels], spec)
        if is_constant
        else (data, replace(spec, trend=Polynomial([(), (d,)])))
    )


def _is_usable(U: Array, labels: Array) -> bool:
    """Whether each regime has enough distinct points. Replicates that differ show noise instead."""
    first, second = (set(site_labels(U)[rows]) for rows in (labels, ~labels))
    return min(len(first), len(second)) >= LEAST_REGIME and not first & second


def is_unresolved(data: Observations, leader: Selected) -> bool:
    """Whether too few rows lie within the last transition of `leader` to fix its place and width.

    That model is then a jump that claims to know its border.
    """
    if not leader.at.spec.n_transitions:
        return False
    heights = np.abs(leader.at.kernel().sites(data.U).Z[:, -1])
    return bool((heights < _WITHIN_TRANSITION * heights.max()).sum() <= data.U.shape[1])


def _guesses(data: Observations, leader: Selected) -> Iterator[tuple[Array, bool]]:
    """Labels, and whether the second regime is constant."""
    for y in (data.y, -data.y):
        if piles_up(data.U, y):
            yield y == y.min(), True
    if _is_usable(data.U, ~leader.kept) and np.ptp(data.y[~leader.kept]) > 0:
        yield ~leader.kept, False
    kernel = leader.at.kernel()
    lengths = kernel.length_scales()[kernel.form.groups]
    labels = guess_labels(data.U, data.y, lengths)
    if labels is not None and _is_usable(data.U, labels):
        yield labels, False
    if leader.at.spec.n_transitions and (labels is None or is_unresolved(data, leader)):
        labels = kernel.sites(data.U).Z[:, -1] > 0  # the sides of its last plane
        if _is_usable(data.U, labels):
            yield labels, False


def _relabelled(
    data: Observations, spec: ModelSpec, options: FitOptions, labels: Array, search: ModelSearch
) -> tuple[Array, float]:
    """Labels under which each row is in the regime that predicts it better, and their evidence."""
    quick = replace(options, n_restarts=0, steps=SINGLE_MODEL_STEPS, calibrate=False)
    best = labels, -np.inf
    for _ in range(_RELABELLINGS):
        labelled, model = _labelled(data, replace(spec, input_warp=False), labels, False)
        at = search.base_model(labelled, model, quick, COLD)
        evidence = Selected(at, labelled, np.full(len(data), True)).log_evidence(options)
        if evidence <= best[1]:
            break
        best, gp = (labels, evidence), conditioned(at, labelled, quick)
        mean, variance = gp.latent_moments(with_label(data.U, ~labels))
        moves = log_density(gp.t - mean, np.sqrt(variance)) > log_density(*at.held_out())
        labels = labels ^ moves
        if not (moves.any() and _is_usable(data.U, labels)):
            break
    return best


def _tie_evidence(data: Observations, spec: ModelSpec, labels: Array) -> float:
    """Of the values of a constant regime. On a bound, the other models have no density either."""
    is_censored = sides_of(data.y[labels], spec.bounds).all()
    return 0.0 if is_censored else float(-labels.sum() * np.log(RESOLUTION * np.ptp(data.y)))


def find_split(
    data: Observations, spec: ModelSpec, options: FitOptions, leader: Selected, search: ModelSearch
) -> Split | None:
    """The best division into two regimes, if it clearly beats the `leader`."""
    best, to_beat, tried = None, leader.log_evidence(options) + LEAST_LEAD, set()
    if is_unresolved(data, leader):
        to_beat -= _QUICK_HANDICAP * len(data)
    for labels, is_constant in _guesses(data, leader) if len(data) >= _LEAST_ROWS else []:
        if not is_constant:
            labels, evidence = _relabelled(data, spec, options, labels, search)
            if evidence < to_beat - _QUICK_HANDICAP * len(data):
                continue
            # A side of equal values is a constant, also where other rows share its value.
            for side in (labels, ~labels):
                if np.ptp(data.y[side]) == 0 and np.ptp(data.y[~side]) > 0:
                    labels, is_constant = side, True
        if (key := (labels ^ labels[0]).tobytes()) in tried:
            continue
        tried.add(key)
        gate = fit_gate(data.U, labels, spec.groups)
        # Labels that the inputs do not predict mark outliers, and no regime.
        if gate is None or gate.log_evidence < -label_entropy(labels):
            continue
        model = select_model(*_labelled(data, spec, labels, is_constant), options, COLD, search)
        evidence = gate.log_evidence + model.log_evidence(options)
        evidence += _tie_evidence(data, spec, labels) if is_constant else 0
        if evidence > to_beat:
            best, to_beat = (
                Split(labels, is_constant, gate, np.arange(len(data)), model, evidence),
                evidence,
            )
    return best


def as_mixture(split: Split, data: Observations, rows: Array, options: FitOptions) -> Mixture:
    """The two regimes as a mixture of the given rows, `data[rows]`."""
    labels = split.labels
    own = (~labels).cumsum()[rows[~labels[rows]]] - 1 if split.is_constant else rows
    first = second = split.model.fitted(options, own)
    if split.is_constant:
        tied = data[np.flatnonzero(labels)[:LEAST_REGIME]]
        tied = Observations(with_label(tied.U, 1), tied.y)
        second = fit_values(
            tied, ModelSpec(), replace(options, structures=frozenset()), np.random.default_rng(0)
        )
    regimes = Regimes(
        split.gate, split.is_constant, data.U[rows], labels[rows], split.gate_rows[rows]
    )
    return Mixture([Part(first, 1.0, 0), Part(second, 1.0, 1)], first, regimes)


def for_all_rows(
    split: Split,
    subset: Array,
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    search: ModelSearch,
) -> Split:
    """The regimes of many rows, from the `split` of a `subset` of them.

    The gate is then fitted to the rows that it is least sure of, which lie along the border.
    """
    labels = as_mixture(split, data[subset], np.arange(len(subset)), options).regimes_of(data)
    margins = np.where(labels, 1, -1) * split.gate.score(data.U)
    chosen = np.union1d(np.argsort(margins)[: STAGE_ROWS // 2], subset[: STAGE_ROWS // 3])
    if (gate := fit_gate(data.U[chosen], labels[chosen], spec.groups)) is None:
        gate, chosen = split.gate, subset
    gate_rows = np.full(len(data), -1)
    gate_rows[chosen] = np.arange(len(chosen))
    model = select_model(*_labelled(data, spec, labels, split.is_constant), options, COLD, search)
    return split._replace(labels=labels, gate=gate, gate_rows=gate_rows, model=model)
