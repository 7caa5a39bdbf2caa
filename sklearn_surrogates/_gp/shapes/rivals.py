"""Which shapes are worth a search, and what one must achieve to be kept."""

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._gp.learning.estimation import predicts_better
from sklearn_surrogates._gp.learning.fine_scales import clearest_view
from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._gp.prediction.posterior import Posterior
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.trends import CONSTANT
from sklearn_surrogates._gp.shapes import fronts, pairs, ridges, uneven_noise

_OF_THE_MEAN = {"sparse_pairs": pairs, "directions": ridges, "local_scales": fronts}
# Fewer rows show no shape. With more, the subset that began the search has shown them.
_LEAST_ROWS, _MOST_ROWS = 12, 1500
# A fit with this relative error is not worth several times its cost to improve.
_GOOD_ENOUGH = 0.005
# Below this one, what passes for noise is round-off.
_NOISELESS = 0.001
# The best of many starts, each with many hyperparameters, gains this much evidence by chance.
_LEAST_LEAD = 10.0
# Uneven noise, or a direction less, need not predict better, but may cost no more than this factor.
_MOST_LOSS = 1.1
# An even noise chases the loudest rows, which flatters its held-out error by up to this factor; or
# up to the second, if they are very loud. A jump or a peak that is taken for noise loses more.
_CHASING, _CHASING_FEW = 1.3, 2.0
# Moving the noise to where it is leaves its mean square about the same, and within this factor.
_WIDEST = 2.0
# Outliers rule the error of any model. A true shape still cuts the median miss to this share.
_BESIDE_OUTLIERS = 0.4
# The gaps between a row and its neighbours of these ranks are where a new point is likely to be.
_GAPS = [2, 4, 6]


def starts(best: Evaluation, shapes: frozenset[str]) -> list[Params]:
    """One for each rival of `best` that its residuals speak for."""
    if (
        not shapes
        or not _LEAST_ROWS <= len(best.y) <= _MOST_ROWS
        or best.likelihood.targets.constant
    ):
        return []
    finders = {"uneven_noise": uneven_noise} if best.relative_error() > _NOISELESS else {}
    if best.relative_error() > _GOOD_ENOUGH:
        finders |= _OF_THE_MEAN
    found = [start for name in finders if name in shapes for start in finders[name].starts(best)]
    return found + ridges.one_less(best)


def _doubt(at: Evaluation) -> float:
    """The root mean square of the std that a model claims between its rows, in the units of y."""
    U, kernel = at.likelihood.design.U, Kernel(at.likelihood.design.form, at.params)
    between = (U[:, None] + U[KDTree(U).query(U, _GAPS)[1]]).reshape(-1, U.shape[1]) / 2
    posterior = Posterior(kernel, CONSTANT, kernel.sites(U), at.L, np.ones((len(U), 1)), at.y)
    t, variance = posterior.moments(between)
    std = np.sqrt(at.variance * (variance + at.noise().mean()))
    return float(np.sqrt(np.mean(at.likelihood.targets.warp(at.params).spread(t, std) ** 2)))


def _band(at: Evaluation) -> float:
    """The root mean square of the held-out std, in the units of y."""
    residuals, stds = at.held_out()
    return float(
        np.sqrt(np.mean(at.likelihood.targets.warp(at.params).spread(at.y - residuals, stds) ** 2))
    )


def improves(found: Evaluation, holder: Evaluation, lead: float) -> bool:
    """Whether a rival with a `lead` in evidence is to replace the model in hand."""

    def growth(name: str) -> int:
        return len(found.params.get(name, ())) - len(holder.params.get(name, ()))

    loss = found.held_out_error() / (holder.held_out_error() or 1.0)
    if growth("noisy_inputs") > 0:
        # Under a strong output warp, a loud latent noise can stand for an absurd band of y.
        if _band(found) > _WIDEST * _band(holder):
            return False
        # A kink, too, leaves large residuals in one place, but those of neighbours are alike.
        if clearest_view(found.likelihood.design.U, found.held_out()[0]):
            return False
        is_clear, is_noisy = lead > _LEAST_LEAD, holder.leans_on_noise()
        # The lead for each row is the logarithm of how much narrower the usual band has become.
        chasing = np.exp(np.clip(lead / len(found.y), *np.log([_CHASING, _CHASING_FEW])))
        return (is_clear or is_noisy) and loss < (chasing if is_clear and is_noisy else _MOST_LOSS)
    if growth("directions") < 0:
        return loss < _MOST_LOSS or lead > _LEAST_LEAD
    if growth("normals") > 0:
        # A front can be placed to suit a few rows, and swing between them. Its own std shows that.
        lead -= len(found.theta) - len(holder.theta)
        if _doubt(found) > _doubt(holder):
            return False
    elif np.median(np.abs(found.misses())) < _BESIDE_OUTLIERS * np.median(np.abs(holder.misses())):
        return lead > _LEAST_LEAD and loss < _CHASING
    return lead > _LEAST_LEAD and predicts_better(found, holder, lead)
