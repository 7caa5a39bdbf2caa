"""The three things that a fit is given: the model's structure, the search's effort, and a start."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.observations import Observations, graded_columns, varying_columns
from sklearn_surrogates._gp.prior.correlations import CORRELATIONS
from sklearn_surrogates._gp.prior.effects import MOST_DEGREE, Effects
from sklearn_surrogates._gp.prior.kernel import Directions, KernelForm
from sklearn_surrogates._gp.prior.noise import NUGGET
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.prior.trends import CONSTANT, Trend
from sklearn_surrogates._gp.robust.ties import NO_BOUNDS
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# With more inputs than this, polynomial effects were measured to cost time and gain nothing.
_MOST_EFFECT_INPUTS = 16
# Fewer rows than this cannot determine a warp or an effect.
_LEAST_ROWS = 6
# Nor can fewer rows than this for each input determine the effects.
_ROWS_PER_EFFECT = 3
# The priors of `ModelSpec.cautious`. That of the log nugget expects noise of about a seventh of the
# signal, and the narrow one of the log length scales expects every input to matter.
_CAUTIOUS_NUGGET, _NUGGET_STD, _LENGTH_STD = -4.0, 1.5, 1.0
# What model selection may add to a model, by the names of the arguments of ``Kriging``.
STRUCTURES = ("directions", "local_scales", "sparse_pairs", "uneven_noise", "outliers")


@stored("model_spec")
@dataclass(frozen=True)
class ModelSpec:
    """Which parts a Gaussian process has, and so which hyperparameters.

    A fit is given the richest model that it may start from. The result's spec says what it kept
    and what it added. Inputs are named by their column of U.
    """

    # A key of `CORRELATIONS`.
    correlation: str = "auto"
    trend: Trend = CONSTANT
    # "auto" for an estimated nugget, or else the known variance in the units of y squared.
    noise: str | float = "auto"
    # The inputs on which the nugget depends. With any, the noise is heteroscedastic.
    noisy_inputs: tuple[int, ...] = ()
    # Whether observed derivatives have an estimated nugget of their own.
    noisy_derivatives: bool = True
    # Whether each graded input has a fitted warp.
    input_warp: bool = True
    # "auto" for a fitted warp, "log", "reciprocal" or None.
    output_warp: str | None = "auto"
    # What y cannot pass. A row on a bound is censored: it says only "at least this far".
    bounds: tuple[float, float] = NO_BOUNDS
    # Whether the covariance has polynomial effects, and their highest degree in one input.
    effects: bool = True
    effect_degree: int = MOST_DEGREE
    # The pairs of inputs with an effect of their own. With none, all pairs share a few low terms.
    pairs: tuple[tuple[int, int], ...] = ()
    # The extra coordinates that the correlation sees: see `Directions`.
    n_directions: int = 0
    n_transitions: int = 0
    # The length scale of each column, which the one-hot columns of a category share. None is one
    # for each column.
    groups: tuple[int, ...] | None = None
    # The prior standard deviation of the log length scales.
    length_prior_std: float = 2.5
    # The prior mean and standard deviation of the log nugget.
    nugget_prior: tuple[float, float] = (float(NUGGET.prior_mean), NUGGET.prior_std)

    def numeric_columns(self, d: int) -> Array:
        """Of the `d` columns of U, those that do not encode a category."""
        groups = np.arange(d) if self.groups is None else np.array(self.groups)
        return np.flatnonzero(np.bincount(groups)[groups] == 1)

    def without_warps(self) -> "ModelSpec":
        """Without the fitted warps. A fixed output warp stays."""
        fixed = None if self.output_warp == "auto" else self.output_warp
        return replace(self, input_warp=False, output_warp=fixed)

    def cautious(
        self, nugget_std: float = _NUGGET_STD, length_std: float = _LENGTH_STD
    ) -> "ModelSpec":
        """A rough model with narrow priors, which cannot take a few noisy rows for exact ones."""
        return replace(
            self,
            correlation="matern52",
            input_warp=False,
            effects=False,
            nugget_prior=(_CAUTIOUS_NUGGET, nugget_std),
            length_prior_std=length_std,
        )

    def with_structures_of(self, other: "ModelSpec") -> "ModelSpec":
        """With the parts that model selection added to `other`, in place of its own."""
        return replace(
            self,
            noisy_inputs=other.noisy_inputs,
            pairs=other.pairs,
            n_directions=other.n_directions,
            n_transitions=other.n_transitions,
        )

    def narrowed_to(self, other: "ModelSpec", structures: frozenset[str]) -> "ModelSpec":
        """The model `other`, as far as this spec and the names in `structures` allow it."""
        drops_warp = self.output_warp == "auto" and other.output_warp != "auto"
        return replace(
            self,
            input_warp=self.input_warp and other.input_warp,
            output_warp=None if drops_warp else self.output_warp,
            effects=self.effects and other.effects,
            noisy_inputs=other.noisy_inputs if "uneven_noise" in structures else (),
            pairs=other.pairs if "sparse_pairs" in structures else (),
            n_directions=other.n_directions if "directions" in structures else 0,
            n_transitions=other.n_transitions if "local_scales" in structures else 0,
        )

    def supported_by(self, data: Observations, options: "FitOptions") -> "ModelSpec":
        """Without the parts that `data` cannot determine."""
        (n, d), graded = data.U.shape, graded_columns(data.U)
        # With no optimizer the length scales are to be kept, and a warp or effect would undo them.
        is_flexible = options.optimizer is not None and n >= _LEAST_ROWS
        has_spare_rows = is_flexible and n >= len(graded) + 2
        effects_fit = 1 < len(graded) <= min(_MOST_EFFECT_INPUTS, n / _ROWS_PER_EFFECT)
        pairs = self.pairs if set(np.ravel(self.pairs)) <= set(graded) else ()
        # A fitted warp would change the known noise with every step of the search.
        drops_warp = self.output_warp == "auto" and not (is_flexible and data.noise is None)
        noise_fits = self.noise == "auto" and max(self.noisy_inputs, default=0) < d
        return replace(
            self,
            input_warp=self.input_warp and has_spare_rows and len(graded) > 0,
            output_warp=None if drops_warp else self.output_warp,
            effects=bool(pairs) or (self.effects and has_spare_rows and effects_fit),
            pairs=pairs,
            noisy_inputs=self.noisy_inputs if noise_fits else (),
        )

    def kernel_form(self, U: Array) -> KernelForm:
        """The kernel of exactly this model, for the training inputs U."""
        d, graded = U.shape[1], graded_columns(U)
        pairs = np.searchsorted(graded, self.pairs) if self.pairs else None
        groups = np.arange(d) if self.groups is None else np.array(self.groups)
        extra = Directions(d, self.n_directions, self.n_transitions)
        return KernelForm(
            CORRELATIONS[self.correlation],
            groups,
            warped=graded if self.input_warp else graded[:0],
            effects=Effects(U, graded, self.effect_degree, pairs) if self.effects else None,
            length_prior_std=self.length_prior_std,
            directions=extra if self.n_directions + self.n_transitions else None,
            n_constant=len(np.setdiff1d(groups, groups[varying_columns(U)])),
        )


class Start(NamedTuple):
    """Starting values. A block that is missing, or has the wrong size, starts at its default."""

    params: Params
    # Whether they lie near an optimum, so that no other start needs to be tried.
    warm: bool = True


COLD = Start({}, warm=False)


@dataclass(frozen=True)
class FitOptions:
    """How a model is fitted. A field named as an argument of ``Kriging`` has its meaning."""

    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: int | str = "auto"
    uncertainty: str = "observation"
    # Those of `STRUCTURES` that model selection may add.
    structures: frozenset[str] = frozenset()
    # A cap on the steps of the default search.
    steps: int = 40
    # Whether to keep the starting values, and search nothing.
    hold: bool = False
    # Blocks of hyperparameters that stay at these values while the others are searched.
    pinned: Params = field(default_factory=dict)
    # Whether to find standard errors and calibrate the variance. A local model needs neither.
    calibrate: bool = True
    # Whether the spec's `cautious` model is taken, unless the evidence is clearly against it.
    prefers_caution: bool = False

    @property
    def is_default_search(self) -> bool:
        """Whether the search stops once predictions no longer change, short of full convergence."""
        return self.optimizer in ("auto", None) and self.estimation == "map"

    @property
    def widens_variance(self) -> bool:
        """Whether the variance allows for what the plug-in one of the papers misses."""
        return self.calibrate and self.estimation == "map" and self.optimizer is not None

    def searches_afresh(self, start: Start) -> bool:
        """Whether there is a search, and no earlier optimum for it to follow."""
        return not (start.warm or self.hold or self.optimizer is None)

    def explores(self, start: Start) -> bool:
        """Whether the search may try other starts and other models."""
        return self.searches_afresh(start) and self.n_restarts != 0
