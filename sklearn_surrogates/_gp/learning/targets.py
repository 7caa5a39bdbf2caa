"""The observations on the latent scale, as a function of the output warp's hyperparameter."""

from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp import warps
from sklearn_surrogates._gp.parameters import Block, Params
from sklearn_surrogates._utils.typing import Array


class Latent(NamedTuple):
    values: Array
    log_jacobian: float
    # Derivatives of the two above by the warp's hyperparameter, if it has one.
    sensitivity: Array | None = None
    log_jacobian_slope: float = 0.0


class Targets:
    """Function values y, then any derivatives; `owners` gives the row of y of each derivative."""

    def __init__(
        self,
        y: Array,
        warp: str | None,
        derivatives: Array | None = None,
        owners: Array | None = None,
    ) -> None:
        self.y = y
        self.derivatives = np.empty(0) if derivatives is None else derivatives
        self.owners = np.empty(0, dtype=int) if owners is None else owners
        self.low = float(y.min())
        slope = np.abs(self.derivatives).max(initial=0)
        self.constant = np.ptp(y) <= 4e-16 * np.abs(y).max() and slope == 0
        self.span = abs(self.low) or 1.0 if self.constant else float(np.ptp(y)) or slope
        self.kind = None if warp == "auto" and (self.constant or np.ptp(y) == 0) else warp
        self._fixed = None if self.kind == "auto" else self._through(self.warp({}))

    def logarithmic_bend(self) -> float:
        """The bend that equals the logarithm of |y|, or 0 if y has both signs."""
        low, high = self.y.min(), self.y.max()
        one_sign = low > 0 or high < 0
        return float(np.clip(np.log(abs(high)) - np.log(abs(low)), -25, 200)) if one_sign else 0.0

    def blocks(self) -> list[Block]:
        if self.kind != "auto":
            return []
        log = self.logarithmic_bend()
        low, high = min(-8.0, log), max(8.0, log)
        return [Block("output_warp", 1, 0.0, low, high, 0.0, max(1.5, abs(log) / 3))]

    def warp(self, params: Params) -> warps.OutputWarp:
        if self.kind == "auto":
            return warps.Bend(self.low, self.span, params["output_warp"][0])
        if self.kind == "log":
            return warps.Logarithm(self.y)
        if self.kind == "reciprocal":
            return warps.Reciprocal(self.y)
        return warps.Affine(self.low, self.span)

    def _through(self, warp: warps.OutputWarp) -> Latent:
        t = warp.forward(self.y)
        return self._assemble(t, 1 / warp.stretch(t))

    def _assemble(self, t: Array, slopes: Array) -> Latent:
        logs = np.log(slopes)
        values = np.concatenate([t, self.derivatives * slopes[self.owners]])
        return Latent(values, logs.sum() + logs[self.owners].sum())

    def latent(self, params: Params) -> Latent:
        if self._fixed is not None:
            return self._fixed
        v, a = (self.y - self.low) / self.span, params["output_warp"]
        t, slopes = warps.bend(v, a)
        values, log_jacobian, *_ = self._assemble(t, slopes / self.span)
        by_value, by_log_slope = warps.bend_sensitivity(v, a)
        by_owner = by_log_slope[self.owners]
        sensitivity = np.concatenate([by_value, values[len(t) :] * by_owner])
        return Latent(values, log_jacobian, sensitivity, by_log_slope.sum() + by_owner.sum())
