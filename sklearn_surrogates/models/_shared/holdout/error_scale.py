"""Error bars that are calibrated on held-out residuals."""

from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The model term's shares of the variance. None is zero, so the std grows away from the data.
_SHARES = (1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03)
# Few residuals understate the variance, as they also tuned the model. With this many, it doubles.
_FEW_RESIDUALS = 15


@stored("error_scale")
@dataclass(frozen=True)
class ErrorScale:
    """variance = by_model * model + by_noise * noise, for two terms that a method derives.

    The model term is zero at the data and grows away from it; the noise term does not vanish.
    """

    by_model: float
    by_noise: float

    @classmethod
    def calibrated(
        cls, residuals: Array, model: Array, noise: Array | float = 1.0, noisy: bool = True
    ) -> "ErrorScale":
        """The mix that makes held-out `residuals` likeliest, scaled to cover 95 % of them."""
        n = len(residuals)
        if n < 2:
            return cls(1.0, 0.0)
        model_unit, noise_unit = np.median(model) + 1e-300, np.median(noise)
        shares = np.array(_SHARES if noisy else [1.0])[:, None]
        variances = shares * model / model_unit + (1 - shares) * noise / noise_unit + 1e-12
        squares = residuals**2 / variances + 1e-32
        best = np.argmin(n * np.log(squares.mean(axis=1)) + np.log(variances).sum(axis=1))
        scale = max(np.quantile(squares[best], 0.95) / Z_95**2, squares[best].mean())
        scale *= 1 + _FEW_RESIDUALS / n
        return cls(scale * shares[best, 0] / model_unit, scale * (1 - shares[best, 0]) / noise_unit)

    def std(self, model: Array, noise: Array | float = 1.0) -> Array:
        return np.sqrt(self.by_model * model + self.by_noise * noise)
