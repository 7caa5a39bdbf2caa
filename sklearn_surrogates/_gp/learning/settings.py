"""The choices behind one fit, on the scale of the unit cube."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._gp.prior.correlations import CORRELATIONS
from sklearn_surrogates._gp.prior.directions import Directions
from sklearn_surrogates._gp.prior.effects import Effects
from sklearn_surrogates._gp.prior.kernel import KernelForm
from sklearn_surrogates._gp.prior.trends import CONSTANT, Trend
from sklearn_surrogates._utils.typing import Array

# With more inputs than this, effects were measured to cost time and gain nothing.
_MOST_EFFECTS = 16
# Fewer rows in all cannot pay for a warp, nor fewer for each input for effects.
_LEAST_ROWS, _ROWS_PER_EFFECT = 6, 3
# The shapes that a fit may look for, and the entries by which a start shows that it has them.
SHAPES = {
    "directions": ("directions",),
    "local_scales": ("normals", "front_offset"),
    "sparse_pairs": ("pairs",),
    "uneven_noise": ("noisy_inputs",),
    "outliers": (),
}
# These entries are columns of U. They say which parts a model has, and no search moves them.
CHOICES = ("pairs", "noisy_inputs")


def graded_columns(U: Array) -> Array:
    """Columns with more than two values, which rules out categories and constants."""
    return np.flatnonzero(((U > U.min(axis=0)) & (U < U.max(axis=0))).any(axis=0))


@dataclass(frozen=True)
class Settings:
    """Fields that share a name with an argument of ``Kriging`` share its meaning."""

    correlation: str = "auto"
    trend: Trend = CONSTANT
    noise: str | float = "auto"
    input_warp: str | None = "auto"
    output_warp: str | None = "auto"
    effects: bool = True
    # The shapes that the search may look for, by the names of their arguments.
    shapes: frozenset[str] = frozenset()
    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: int | str = "auto"
    uncertainty: str = "observation"
    # For each column, the input that it belongs to: the one-hot columns of a category share one.
    groups: Array | None = None
    # Where the search begins, whether that is an earlier optimum, and whether to stay there.
    start: Params | None = None
    warm: bool = False
    hold: bool = False
    # Blocks of hyperparameters that no search may move.
    pinned: Params = field(default_factory=dict)
    # Whether to find standard errors and widen the variance, which a local model can do without.
    calibrate: bool = True
    # A cap on the steps of the default search.
    steps: int = 40

    def kernel_form(self, U: Array) -> KernelForm:
        """The richest kernel that these settings allow and that the rows of U can pay for.

        Of the shapes, it has those that the start has values for.
        """
        n, d = U.shape
        groups = np.arange(d) if self.groups is None else self.groups
        graded = graded_columns(U)
        # A warp or an effect would undo a length scale that is to be kept.
        spare = self.optimizer is not None and n >= max(_LEAST_ROWS, len(graded) + 2)
        most_effects = min(_MOST_EFFECTS, n / _ROWS_PER_EFFECT)
        with_effects = spare and self.effects and 1 < len(graded) <= most_effects
        start, effects = self.start or {}, None
        if np.isin(pairs := start.get("pairs", [-1]), graded).all():
            effects = Effects(U, graded, pairs=np.searchsorted(graded, pairs).reshape(-1, 2))
        elif with_effects:
            effects = Effects(U, graded)
        return KernelForm(
            CORRELATIONS[self.correlation],
            groups,
            warped=graded if spare and self.input_warp else graded[:0],
            effects=effects,
            directions=Directions.of(start, d),
        )

    def output_warp_for(self, n: int, noise_is_known: bool) -> str | None:
        # A fitted warp would change the known noise with every step of the search.
        fixed = self.optimizer is None or noise_is_known or n < _LEAST_ROWS
        return None if self.output_warp == "auto" and fixed else self.output_warp

    def without_warps(self) -> "Settings":
        fixed = None if self.output_warp == "auto" else self.output_warp
        return replace(self, input_warp=None, output_warp=fixed)

    def resumed(self, params: Params, **changes: Any) -> "Settings":
        """Settings that continue from an earlier optimum, with the same parts in the model."""
        barred = [name for shape in SHAPES.keys() - self.shapes for name in SHAPES[shape]]
        params = {name: values for name, values in params.items() if name not in barred}
        dropped = self.output_warp == "auto" and "output_warp" not in params
        return replace(
            self,
            start=params,
            warm=True,
            effects=self.effects and "effect_variance" in params,
            input_warp=self.input_warp if "input_warp" in params else None,
            output_warp=None if dropped else self.output_warp,
            **changes,
        )

    @property
    def explores(self) -> bool:
        """Whether the search may look beyond its first start."""
        return not (self.warm or self.hold or self.optimizer is None or self.n_restarts == 0)

    @property
    def cold(self) -> bool:
        """Whether the default search runs, with no earlier optimum to go by."""
        return self.fast and not (self.warm or self.hold or self.optimizer is None)

    @property
    def fast(self) -> bool:
        """Whether the default search runs: it stops when predictions no longer change."""
        return self.optimizer in ("auto", None) and self.estimation == "map"
