"""The mathematics of Kriging on scaled arrays. Nothing here knows scikit-learn.

A fit takes `Observations`, a `ModelSpec`, `FitOptions` and a `Start`, and returns a `FittedGP`.
Read `spec` first, then `fit`, which calls the rest:

prior
    The parts of a model: correlation, effects, trend, noise, and the warps of inputs and output.
    Also the error that a sweep hides between its levels, which the other models share.
gls
    The dense solver, behind both `likelihood` and `posterior`.
search
    Maximizes one likelihood.
structure
    Proposes candidate models, selects among them, and screens for outliers.
robust
    Ties on a bound, censored values, and the probability that a row is an outlier.
variants
    Derivatives, co-Kriging, Vecchia's approximation and fields, from the same parts. Its `mixture`
    is default Kriging: a weighted average of models, or two regimes with a gate between them.

Notation
--------
n, m, d, q, p
    Numbers of observations, query points, input columns, trend terms and hyperparameters.
U
    Inputs scaled so that the training rows fill the unit cube, shape (n, d).
Z
    Inputs after the warp, divided by their length scales.
r2
    Squared distance between rows of Z.
K, L
    Covariance of the observations over the process variance, and its lower Cholesky factor.
G
    -2 dk/dr2 of a radial correlation k.
F
    Trend basis at the observations, shape (n, q).
P, alpha
    Inverse of K with the trend projected out, and P @ y.
W
    P - alpha alpha' / variance: the likelihood's derivative is -trace(W dK) / 2. Only its lower
    triangle is stored; the upper is zero.
theta, params
    The hyperparameters as one vector, and as a dict of named blocks.
latent
    On the scale of the warped output, where the process is Gaussian.
"""

from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.linalg import Z_95, normal_interval
from sklearn_surrogates._gp.observations import Observations, top_level
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.prior import trends
from sklearn_surrogates._gp.prior.correlations import CORRELATIONS, Radial
from sklearn_surrogates._gp.prior.gaps import SweepError
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.prior.profiles import squared_bias
from sklearn_surrogates._gp.prior.sweeps import Sweep
from sklearn_surrogates._gp.prior.trends import Polynomial, Term, central_differences, monomials
from sklearn_surrogates._gp.robust import contamination
from sklearn_surrogates._gp.search import LOCAL_SEARCHES
from sklearn_surrogates._gp.spec import COLD, STRUCTURES, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure import trend_selection
from sklearn_surrogates._gp.structure.outliers import has_outlier
from sklearn_surrogates._gp.structure.shared_warps import shared_warps
from sklearn_surrogates._gp.variants import cokriging, vecchia
from sklearn_surrogates._gp.variants.derivatives import fit_derivatives
from sklearn_surrogates._gp.variants.mixture.fit import fit_mixture
from sklearn_surrogates._gp.variants.mixture.model import Mixture
