"""Distributions as plain data, for a journal."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from sklearn_surrogates._probability import quantiles
from sklearn_surrogates._probability.distributions import Marginals
from sklearn_surrogates._probability.joint import Joint
from sklearn_surrogates._utils.typing import Plain

# A distribution that SciPy has no name for is kept as its quantiles at these normal scores. Lines
# between them miss a normal's quantiles by under 1e-3 of its deviation.
_SCORES = np.linspace(-quantiles.FARTHEST, quantiles.FARTHEST, 801)
# Equal quantiles become a bin of this share of the range.
_THINNEST = 1e-12


def _family(name: str) -> Any:
    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def write_distribution(distribution: Any) -> Plain:
    family = getattr(distribution, "dist", None)
    if family is not None and type(family) is type(_family(str(family.name))):
        with suppress(TypeError):  # a parameter may be an array
            # As text, since JSON has no infinity.
            args = [repr(float(value)) for value in distribution.args]
            keywords = {key: repr(float(value)) for key, value in distribution.kwds.items()}
            return {"scipy": family.name, "args": args, "keywords": keywords}
    values = np.nan_to_num(quantiles.at_scores(distribution, _SCORES))
    if len(levels := np.unique(values)) < len(values) / 2:
        chances = np.diff(np.r_[0, distribution.cdf(levels[:-1]), 1])
        return {"values": levels.tolist(), "probabilities": chances.tolist()}
    return {"quantiles": values.tolist()}


def read_distribution(stored: Plain) -> Any:
    if "scipy" in stored:
        if (family := _family(stored["scipy"])) is None:
            raise ValueError(f"this SciPy has no distribution {stored['scipy']!r}")
        keywords = {key: float(value) for key, value in stored["keywords"].items()}
        return family(*map(float, stored["args"]), **keywords)
    if "values" in stored:
        return stats.rv_discrete(values=(stored["values"], stored["probabilities"]))()
    values = np.array(stored["quantiles"], dtype=float)
    widths = np.maximum(np.diff(values) / np.ptp(values), _THINNEST)
    histogram = np.abs(np.diff(ndtr(-np.abs(_SCORES)))), np.r_[0, widths.cumsum()]
    return stats.rv_histogram(histogram, density=False)(loc=values[0], scale=np.ptp(values))


def write_inputs(inputs: Marginals, names: Sequence[str]) -> Plain:
    return {
        "names": list(names),
        "marginals": list(map(write_distribution, inputs.distributions)),
        "root": None if inputs.root is None else inputs.root.tolist(),
        "n_rows": inputs.n_rows,
    }


def read_inputs(stored: Plain) -> Any:
    """As a study takes them: a dict of distributions, or a Joint if they were one."""
    marginals = dict(zip(stored["names"], map(read_distribution, stored["marginals"]), strict=True))
    if stored["root"] is None:
        return marginals
    return Joint(marginals)._with_copula(np.array(stored["root"], dtype=float), stored["n_rows"])
