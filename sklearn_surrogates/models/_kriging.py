"""Kriging."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import (
    FittedGP,
    Mixture,
    Observations,
    fit_mixture,
    vecchia,
)
from sklearn_surrogates._gp.fit import STAGE_ROWS
from sklearn_surrogates._gp.variants.mixture.held_out import FOLDS, held_out_afresh
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.holdout.clusters import group_labels
from sklearn_surrogates.models._shared.kriging import KrigingBase

# An exact fit to this many rows takes half of the default memory limit.
_MOST_EXACT_ROWS = 4000


def selected_structures(output: FittedGP | Mixture, inputs: Array) -> dict[str, Any]:
    """An entry of ``shapes_``, given the input that each column of U belongs to."""
    has_regimes = isinstance(output, Mixture) and output.regimes is not None
    spec = (
        output.parts[0].gp if isinstance(output, Mixture) and has_regimes else output.leader
    ).spec
    # The label of a regime is one more column, which is no input.
    noisy = {int(inputs[j]) for j in spec.noisy_inputs if j < len(inputs)}
    structures = {
        "directions": spec.n_directions,
        "local_scales": spec.n_transitions,
        "sparse_pairs": [(int(inputs[i]), int(inputs[j])) for i, j in spec.pairs],
        "uneven_noise": sorted(noisy),
        "regimes": 2 * has_regimes,
    }
    return {name: found for name, found in structures.items() if found}


@dataclass(eq=False, repr=False)
class Kriging(KrigingBase):
    """Kriging, or Gaussian process regression, on raw units and with nothing to tune.

    The papers' Kriging is ``correlation="gaussian", noise=0, input_warp=None,
    output_warp=None, estimation="ml"``. It looks for none of the structures below.

    With the default correlation and trend, the prediction is a weighted average of up to three
    models where the evidence does not decide. The attributes describe the best of them.

    Parameters
    ----------
    correlation : str, default="auto"
        ``"gaussian"``, ``"matern52"``, ``"matern32"``, ``"exponential"``,
        ``"power_exponential"`` (one fitted exponent for each input) or ``"cubic_spline"``.
        ``"auto"`` is a Gaussian plus a Matérn 5/2 correlation in fitted shares.
    trend : {"constant", "linear", "quadratic", "aicc"} or callable, default="constant"
        ``"aicc"`` chooses among the linear and quadratic terms by the corrected AIC. A callable,
        such as a cheap model, takes X of shape (k, d) to a basis of shape (k,) or (k, q); a
        constant is added. Terms that the data cannot determine are left out.
    noise : "auto" or float, default="auto"
        Estimated, ``0`` to interpolate, or a known variance in the units of y².
    length_scale : float or array-like of shape (d,), default=None
        Where the search starts, in the units of X. The Gaussian is ``exp(-r**2 / 2)``.
    input_warp : {"auto", None}, default="auto"
        Whether to fit a logarithm-like stretch of each input.
    output_warp : {"auto", None, "log", "reciprocal"}, default="auto"
        The scale on which y is Gaussian. ``"auto"`` fits one between the identity and a
        logarithm, unless the noise is known.
    output_bounds : "auto", None or (low, high), default="auto"
        What y cannot pass, with None for an open side; a y beyond is refused. ``"auto"`` takes a
        floor or a ceiling from rows that pile up on it, under the default ``estimation``. A row on
        a bound says only "at least this far". Predictions, intervals and samples stay inside.
    polynomial_effects : "auto" or bool, default="auto"
        Whether the covariance may gain a smooth random effect of each input and of each pair
        (for 2 to 16 inputs). ``"auto"`` allows them with the default correlation and trend.
    directions, local_scales, sparse_pairs, uneven_noise, outliers : "auto" or bool, default="auto"
        The structures that the fit may add to the model, if the evidence is clear: a few
        combinations of the inputs that decide y; length scales that shorten across a plane, or two
        regimes with a jump between them; effects of a few pairs among up to 64 inputs;
        heteroscedastic noise; and wrong rows, which are left out with a warning. They need the
        default ``estimation``, ``optimizer`` and a search with restarts. ``"auto"`` also asks for
        the default correlation, and leaves out ``sparse_pairs`` without polynomial effects and
        ``outliers`` with ``noise=0``.
    estimation : {"map", "reml", "ml"}, default="map"
        Restricted likelihood with weak priors, restricted likelihood, or likelihood. Only
        ``"map"`` widens ``std`` for the uncertainty of the hyperparameters.
    optimizer : str or None, default="auto"
        ``"auto"`` (damped scoring with the average information), Martin's ``"newton"``,
        ``"scoring"`` and ``"simplified_scoring"``, or Gano's ``"lbfgs"``, ``"pattern_search"``
        and ``"annealing"``. None keeps ``length_scale``, and fits no warp or effect.
    n_restarts : "auto" or int, default="auto"
        Further searches from random length scales; ``0`` is one local search from
        ``length_scale``. ``"auto"`` selects among candidate models under the default search, and
        otherwise restarts until the best value repeats. Except with ``0``, residuals that look like
        a wave or a kink lead to another search from short length scales.
    uncertainty : {"observation", "latent", "reinterpolation"}, default="observation"
        What ``std`` is about: a new noisy observation, the function without its noise, or the
        error of interpolating the smoothed values, which is zero at the samples.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        Indices, names or a mask of the columns that hold categories; by default a DataFrame's
        ``category`` columns. Columns of text are categories too, unless this is None. Any two
        levels are equally far apart, by a fitted distance.
    approximation : {"auto", "exact", "vecchia"}, default="auto"
        ``"auto"`` is exact up to 4000 rows. Above, it is ``"vecchia"``: an exact model of 2000
        rows, plus a scaled nearest-neighbour model of its residuals at all rows.
    memory_limit : float or None, default=4.0
        A fit or covariance that would need more gigabytes than this is refused.
    warm_start : bool, default=False
        Whether the next fit starts from the last hyperparameters, until the rows grow by half.
    n_jobs : int, default=None
        Processes that fit the outputs.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the restarts, and of the subsets that start a fit of more than 450 rows.

    Attributes
    ----------
    length_scale_, length_scale_std_ : ndarray of shape (d,) or (m, d)
        Length scales in the units of X, and their standard errors from the information matrix.
        With polynomial effects, those of one correlation that has the same mean slopes.
    noise_ : float or ndarray of shape (m,)
        Noise variance in the units of y², averaged over the rows.
    shapes_ : dict, or list of m dicts
        The structures that the fit kept, by their arguments: the number of ``directions``, the
        number of planes of ``local_scales``, and lists of the input indices of ``sparse_pairs`` and
        of ``uneven_noise``. ``regimes`` is 2 if y jumps.
    output_bounds_ : (low, high), or list of m pairs
        The bounds in force, declared or found, with None for an open side.
    outliers_ : ndarray of int, or list of m arrays
        The positions of the rows that the model leaves out as outliers.
    log_likelihood_ : float or ndarray of shape (m,)
        Of y in its own units, without the prior; restricted unless ``estimation="ml"``.
    n_likelihood_evals_ : int
        Evaluations of the likelihood in the last fit.
    hyperparameters_, hyperparameters_std_ : dict, or list of m dicts
        Every hyperparameter on the scale of the search, and its standard error. For diagnosis:
        the keys depend on the selected model.
    trend_terms_ : list of str, or list of m lists
        The terms of a polynomial trend, by feature name.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    References
    ----------
    Martin (2007), DETC2007-34662. Forrester and Keane, "Recent advances in surrogate-based
    optimization", section 3.5. Gano, Renaud, Martin and Simpson (2005), AIAA 2005-2057.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import Kriging
    >>> X = np.linspace(0, 6, 12)[:, None]
    >>> model = Kriging().fit(X, np.sin(X[:, 0]))
    >>> mean, std = model.predict([[1.5]], return_std=True)
    >>> mean.round(3), bool(std[0] < 1e-3)
    (array([0.997]), True)
    """

    correlation: str = "auto"
    _: KW_ONLY
    trend: str | Callable[[Array], ArrayLike] = "constant"
    noise: str | float = "auto"
    length_scale: ArrayLike | None = None
    input_warp: str | None = "auto"
    output_warp: str | None = "auto"
    output_bounds: str | tuple[float | None, float | None] | None = "auto"
    polynomial_effects: str | bool = "auto"
    directions: str | bool = "auto"
    local_scales: str | bool = "auto"
    sparse_pairs: str | bool = "auto"
    uneven_noise: str | bool = "auto"
    outliers: str | bool = "auto"
    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: str | int = "auto"
    uncertainty: str = "observation"
    categorical_features: ArrayLike | None = "from_dtype"
    approximation: str = "auto"
    memory_limit: float | None = 4.0
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = None

    # The first so many rows took part in a choice among models, which `leave_one_out` makes again.
    _n_choosing_rows = 0

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("approximation", self.approximation, ["auto", "exact", "vecchia"])

    def _publish(self) -> None:
        super()._publish()
        self.shapes_ = self._each(
            [selected_structures(gp, self._scaler.groups) for gp in self._outputs]
        )
        bounds = [output.leader.spec.bounds for output in self._outputs]
        ends = [tuple(None if np.isinf(end) else end for end in pair) for pair in bounds]
        self.output_bounds_ = self._each(ends)
        self.outliers_ = self._each_rows([output.is_outlier for output in self._outputs])

    def _approximates(self, n: int) -> bool:
        return (
            n > _MOST_EXACT_ROWS if self.approximation == "auto" else self.approximation != "exact"
        )

    def _n_dense_rows(self, data: TrainingData) -> int:
        n = len(data.X)
        return min(n, vecchia.SUBSET_ROWS) if self._approximates(n) else n

    def _needs_new_fit(self, new: TrainingData) -> bool:
        n, outputs = len(self._data.X), self._data.joined(new).scaled(self._scaler)
        # New rows may pile up on a bound, or pass one.
        has_new_bounds = any(
            self._bounds(data) != output.leader.spec.bounds
            for data, output in zip(outputs, self._outputs)
        )
        is_switching = self._approximates(n) != self._approximates(n + len(new.X))
        return has_new_bounds or is_switching or super()._needs_new_fit(new)

    @property
    def _is_default(self) -> bool:
        """Whether the arguments leave the choice of the model to the fit."""
        return self.correlation == "auto" and self.trend == "constant" and not self._lacks("any")

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each training row from the others.

        Where the fit chose its structure from the data, that choice and the hyperparameters are
        made again without the row, in five folds, so this takes five fits; and near copies of a row
        leave with it. Otherwise, and with more than 450 rows, they are kept.

        Returns
        -------
        mean, std : ndarray of the shape of y
            The prediction and its standard deviation. In a gap of y they are those of `predict`.
        """

        def of_output(k: int) -> tuple[Array, Array]:
            data, output = self._data.scaled(self._scaler)[k], self._outputs[k]
            moments = np.array(output.leave_one_out())
            has_chosen = self._data.rows_of(k) < self._n_choosing_rows
            if has_chosen.any() and FOLDS <= len(output.leader.t) and len(data) <= STAGE_ROWS:
                blank = copy(self)
                blank._start, blank._seed = None, 0
                fit = partial(blank._fit_output, index=k)
                afresh = held_out_afresh(output, data, fit, group_labels)
                moments = np.where(has_chosen, afresh, moments)
            return moments[0], moments[1]

        return self._leave_one_out(of_output)

    def _quick_leave_one_out(self) -> tuple[Array, Array]:
        return super().leave_one_out()

    def _after_search(self) -> None:
        self._n_choosing_rows = len(self._data.X) * (bool(self._structures()) or self._is_default)

    def _fit_output(self, data: Observations, index: int) -> Any:
        if self._approximates(len(data)):
            return self._fit_gp(vecchia.fit_vecchia, data, index)
        # Models differ at the samples, where a reinterpolation's std must be zero.
        if self._start is not None or not self._is_default or self.uncertainty == "reinterpolation":
            return super()._fit_output(data, index)
        with blas_threads(len(data)):
            rng = np.random.default_rng(self._seed)
            return fit_mixture(data, self._spec(data), self._options(), rng, self._cold_start())
