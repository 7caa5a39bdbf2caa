"""The log-likelihood with trend and variance profiled out, its gradient and its information.

Martin (2007), section 3, on the log scale of every positive hyperparameter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.gls import GLS, NEGLIGIBLE_PRECISION
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.prior.gram import Gram, ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel, KernelForm
from sklearn_surrogates._gp.prior.noise import NUGGET, Nugget, profile_block, profile_features
from sklearn_surrogates._gp.prior.parameters import Block, Layout, Params
from sklearn_surrogates._gp.prior.trends import estimable
from sklearn_surrogates._gp.prior.warps import Targets
from sklearn_surrogates._gp.robust import censoring
from sklearn_surrogates._gp.spec import FitOptions, ModelSpec
from sklearn_surrogates._utils.typing import Array

# The least latent process variance: it keeps the likelihood of an exact fit finite.
LEAST_VARIANCE = 1e-26
# A fit counts as noisy when its nugget explains this share of the generalized sum of squares.
NOISY_SHARE = 0.2
# The prior of a process variance that has no closed form: its median, which is about the variance
# of values spread evenly over [0, 1], and the std of its logarithm.
VARIANCE_PRIOR = (0.08, 3.0)


class Design(Protocol):
    """What was observed where: it builds the correlation matrix of the observations."""

    U: Array
    form: KernelForm

    def blocks(self) -> list[Block]: ...

    def gram(self, params: Params) -> Gram: ...


class Likelihood:
    """The objective of every hyperparameter search.

    `known` is a covariance on the latent scale that is not estimated: a vector for known noise,
    or a matrix. With it the process variance has no closed form and becomes a hyperparameter,
    with the log-normal `variance_prior`. `offset` is a part of the latent mean that is not
    estimated. `spec` describes the model that the other arguments make up.
    """

    def __init__(
        self,
        spec: ModelSpec,
        design: Design,
        targets: Targets,
        F: Array,
        estimation: str,
        nuggets: Sequence[Nugget] = (),
        known: Array | None = None,
        offset: Array | float = 0.0,
        variance_prior: tuple[float, float] = VARIANCE_PRIOR,
    ) -> None:
        self.design, self.targets, self.F = design, targets, F
        self.nuggets, self.known, self.offset = nuggets, known, offset
        self.spec = replace(spec, output_warp=targets.kind)  # equal values have no fitted warp
        self.known_axes = 0 if known is None else known.ndim
        self.restricted = estimation != "ml"
        self.freedom = len(F) - F.shape[1] if self.restricted else len(F)
        blocks = design.blocks() + [nugget.block for nugget in nuggets]
        blocks += [profile_block(n.profile.shape[1]) for n in nuggets if n.profile is not None]
        if known is not None:
            mean, std = np.log(variance_prior[0]), variance_prior[1]
            blocks.append(Block("variance", 1, mean, mean - 45, mean + 25, mean, std, max_step=4.0))
        self.layout = Layout(blocks + targets.blocks())
        if estimation != "map":
            self.layout.prior_precision[:] = 0
        self.n_evaluations = 0
        self.jitter_factor = 1.0
        self.censored = np.flatnonzero(targets.sides)
        # Each evaluation's expectation propagation starts from that of the best one so far.
        self.best_approximation: tuple[float, censoring.Approximation] | None = None

    def __call__(self, theta: Array) -> "Evaluation":
        self.n_evaluations += 1
        return Evaluation(self, theta)

    def posterior(self, at: "Evaluation", kernel: Kernel) -> Posterior:
        """Of the values, at the hyperparameters of `at`."""
        return Posterior(kernel, self.spec.trend, kernel.sites(self.design.U), at.gls, at.slack)

    @property
    def jacobian_share(self) -> float:
        """The share of the warp's Jacobian that counts: the degrees of freedom per free row."""
        return (self.freedom - len(self.censored)) / (len(self.F) - len(self.censored))

    @property
    def is_uninformative(self) -> bool:
        """Equal values say nothing of the hyperparameters, except against a known covariance."""
        return self.targets.constant and self.known_axes < 2


def value_likelihood(data: Observations, spec: ModelSpec, options: FitOptions) -> Likelihood:
    """The likelihood of function values, under as much of `spec` as they can determine."""
    spec = spec.supported_by(data, options)
    targets = Targets(data.y, spec.output_warp, bounds=spec.bounds)
    trend, F = estimable(spec.trend, spec.trend.basis(data.U[targets.free]))
    spec, F = replace(spec, trend=trend), F if targets.free.all() else trend.basis(data.U)
    design = ValueDesign(data.U, spec.kernel_form(data.U))
    profile = profile_features(data.U, spec.noisy_inputs) if spec.noisy_inputs else None
    block = NUGGET._replace(prior_mean=spec.nugget_prior[0], prior_std=spec.nugget_prior[1])
    nuggets = [Nugget(block, np.ones(len(data)), profile)] if spec.noise == "auto" else []
    known = targets.latent_noise(data.noise)
    return Likelihood(spec, design, targets, F, options.estimation, nuggets, known)


class Evaluation:
    """The likelihood at one theta. `value` includes the prior, and is -inf if K is singular."""

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self.likelihood, self.spec, self.theta = likelihood, likelihood.spec, theta
        self.params = likelihood.layout.unpack(theta)
        self.gram = likelihood.design.gram(self.params)
        self.latent = likelihood.targets.latent(self.params)
        self.profiled = likelihood.known is None
        self.value = self.log_likelihood = -np.inf
        self.y = self.latent.values - likelihood.offset
        # The extra variance of each censored row's pseudo-observation, over the process variance.
        self.slack: Array | None = None
        if len(likelihood.censored):
            self._solve_censored()
        elif (L := linalg.cholesky(self.covariance(), overwrite=True)) is not None:
            self._solve(GLS(L, likelihood.F, self.y))

    def kernel(self) -> Kernel:
        return Kernel(self.likelihood.design.form, self.params)

    def nuggets(self) -> list[Array]:
        """What each estimated noise adds to the diagonal of K."""
        found = []
        for block, rows, profile in self.likelihood.nuggets:
            variation = 0 if profile is None else profile @ self.params["noise_profile"]
            found.append(np.exp(self.params[block.name] + variation) * rows)
        return found

    def _noise_derivatives(self) -> list[Array]:
        """Of the diagonal: by each nugget, and then by each term of a profile."""
        found = self.nuggets()
        for noise, nugget in zip(self.nuggets(), self.likelihood.nuggets):
            found += [] if nugget.profile is None else list(noise * nugget.profile.T)
        return found

    def _known(self) -> Array:
        return self.likelihood.known * np.exp(-self.params["variance"][0])

    def noise(self) -> Array:
        """The noise variance of each observation, over the process variance."""
        noise = sum(self.nuggets(), np.zeros(len(self.likelihood.F)))
        return noise + self._known() if self.likelihood.known_axes == 1 else noise

    def covariance(self) -> Array:
        """K, with its noise."""
        K = self.gram.matrix.copy()
        if self.likelihood.known_axes == 2:
            K += self._known()
        linalg.add_to_diagonal(
            K, self.noise() + self.likelihood.jitter_factor * linalg.jitter(K.diagonal())
        )
        return K

    def _solve_censored(self) -> None:
        likelihood, K, F = self.likelihood, self.covariance(), self.likelihood.F
        rows, free = likelihood.censored, np.flatnonzero(likelihood.targets.free)
        if (L := linalg.cholesky(K[np.ix_(free, free)])) is None:
            return
        gls, k, sides = (
            GLS(L, F[free], self.y[free]),
            K[np.ix_(rows, free)],
            likelihood.targets.sides[rows],
        )
        at, others = gls.project(k, F[rows]), (float(gls.misfit), likelihood.freedom - len(rows))
        others = (max(others[0], LEAST_VARIANCE), others[1])
        best = likelihood.best_approximation
        found = censoring.propagate(
            sides * (gls.predict(k, F[rows]) - self.y[rows]),
            (K[np.ix_(rows, rows)] - at.covariance_reduction(at)) * np.outer(sides, sides),
            others[0] / others[1] if self.profiled else np.exp(self.params["variance"][0]),
            best and best[1].pseudo,
            others if self.profiled else None,
        )
        if found is None:
            return
        self.slack, pseudo = np.zeros(len(K)), self.y.copy()
        self.slack[rows] = found.pseudo.slack / found.variance
        pseudo[rows] += sides * found.pseudo.values
        linalg.add_to_diagonal(K, self.slack)
        if (L := linalg.cholesky(K)) is None:
            return
        self._solve(GLS(L, F, pseudo), found.variance, found.correction)
        # From here on, a censored row's value is its expectation beyond the bound.
        self.y = pseudo - self.slack * self.gls.alpha
        self.latent = self.latent._replace(values=self.y + likelihood.offset)
        if best is None or self.value > best[0]:
            likelihood.best_approximation = self.value, found

    def _solve(self, gls: GLS, variance: float | None = None, correction: float = 0.0) -> None:
        likelihood, layout, freedom = (
            self.likelihood,
            self.likelihood.layout,
            self.likelihood.freedom,
        )
        self.gls, self.misfit = gls, float(gls.misfit)
        if self.profiled:
            self.variance = variance or max(self.misfit / max(freedom, 1), LEAST_VARIANCE)
        else:
            self.variance = np.exp(self.params["variance"][0])
        self.log_likelihood = correction + float(
            likelihood.jacobian_share * self.latent.log_jacobian
            - self.gls.half_log_determinant(likelihood.restricted)
            - (freedom * np.log(2 * np.pi * self.variance) + self.misfit / self.variance) / 2
        )
        offset = self.theta - layout.prior_mean
        self.value = self.log_likelihood - offset @ layout.prior_precision @ offset / 2

    def reciprocal_condition(self) -> float:
        norm = np.abs(self.covariance()).sum(axis=0).max()
        return float(lapack.dpocon(self.gls.L, norm, uplo="L")[0])

    @cached_property
    def _precision(self) -> Array:
        """The diagonal of P. `weights` sets it as a by-product, which saves an inversion."""
        return self.gls.lower_precision(self.likelihood.restricted).diagonal().copy()

    def held_out(self) -> tuple[Array, Array]:
        """The latent leave-one-out residuals, and their standard deviations."""
        # A row that alone determines a trend term has neither precision nor residual.
        precision = np.maximum(self._precision, NEGLIGIBLE_PRECISION / self.gram.matrix.diagonal())
        residuals, variances = censoring.held_out(
            self.gls.alpha / precision, 1 / precision, self.slack
        )
        return residuals, np.sqrt(self.variance * variances)

    def output_residuals(self) -> Array:
        """The values' leave-one-out residuals, in the units of y."""
        targets, n = self.likelihood.targets, len(self.likelihood.targets.y)
        return self.held_out()[0][:n] * targets.warp(self.params).stretch(self.latent.values[:n])

    def held_out_error(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.mean(self.output_residuals() ** 2)))

    def relative_error(self) -> float:
        """The leave-one-out error over the deviation of the values, on the latent scale."""
        return float(np.sqrt(np.mean(self.held_out()[0] ** 2)) / (self.y.std() or 1.0))

    def is_noisy(self) -> bool:
        """Whether the nugget explains a substantial share of the residuals."""
        nugget = sum(self.nuggets(), np.zeros_like(self.gls.alpha))
        return bool(nugget @ self.gls.alpha**2 > NOISY_SHARE * self.misfit)

    def weights(self) -> Array:
        """W, as the notation of the package defines it."""
        W = self.gls.lower_precision(self.likelihood.restricted, self.variance)
        self._precision = W.diagonal() + self.gls.alpha**2 / self.variance
        return W

    def _contract(self, W: Array, alpha: Array) -> tuple[Array, Array]:
        """trace(W dC) and dC @ alpha, where C is the covariance over the process variance."""
        traces, products = self.gram.contract(W, alpha)
        diagonals, n = self._noise_derivatives(), len(self.likelihood.nuggets)
        more_traces = [float(W.diagonal() @ diagonal) for diagonal in diagonals]
        more_products = [diagonal * alpha for diagonal in diagonals]
        if not self.profiled:
            more_traces.append(linalg.lower_trace(W, self.gram.matrix) + sum(more_traces[:n]))
            more_products.append(self.gram.matrix @ alpha + sum(more_products[:n]))
        return np.concatenate([traces, more_traces]), np.column_stack([products, *more_products])

    def _derivatives(self) -> Iterator[Array]:
        yield from self.gram.derivatives()
        yield from map(np.diag, self._noise_derivatives())
        if not self.profiled:
            yield self.gram.matrix + np.diag(sum(self.nuggets(), np.zeros(len(self.y))))

    @cached_property
    def _score(self) -> tuple[Array, Array]:
        """The log-likelihood's gradient, and the vectors behind the average information."""
        traces, products = self._contract(self.weights(), self.gls.alpha)
        gradient, sensitivity = -traces / 2, self.latent.sensitivity
        if sensitivity is not None:
            slope = (
                self.likelihood.jacobian_share * self.latent.log_jacobian_slope
                - self.gls.alpha @ sensitivity / self.variance
            )
            gradient = np.append(gradient, slope)
            products = np.column_stack([products, -2 * sensitivity])
        return gradient, self._whitened(products)

    def _whitened(self, products: Array) -> Array:
        return self.gls.whitened_residual(products) / np.sqrt(self.variance)

    def _average_information(self, a: Array, b: Array) -> Array:
        residual = self.gls.residual
        along = np.outer(residual @ a, residual @ b) / max(self.misfit, LEAST_VARIANCE)
        return (a.T @ b - self.profiled * along) / 2

    def efficient_information(self, products: Array) -> Array:
        """Of each new hyperparameter with these dC @ alpha, net of the present hyperparameters."""
        white = self._whitened(products)
        own = self._average_information(white, white).diagonal()
        shared = self._average_information(self._score[1], white)
        taken = np.einsum("ij,ij->j", shared, np.linalg.solve(self.information(), shared))
        return np.maximum(own - taken, 1e-6 * own + 1e-300)

    @property
    def gradient(self) -> Array:
        layout = self.likelihood.layout
        return self._score[0] - layout.prior_precision @ (self.theta - layout.prior_mean)

    def information(self, kind: str = "average") -> Array:
        """A negated Hessian of `value`: "observed", "expected", "diagonal" or "average".

        The average information stands between the first two and costs no more than the gradient.
        The others cost O(p n^3). The output warp's row is always the average information's.
        """
        white = self._score[1]
        information = self._average_information(white, white)
        if kind != "average":
            expected, traces = self._expected_information()
            block = slice(len(expected))
            if kind == "observed":
                second = self._second_traces(len(expected)) / 2 - expected
                information[block, block] += white[:, block].T @ white[:, block] / 2 + second
            else:
                if self.profiled:
                    expected -= np.outer(traces, traces) / (2 * max(self.likelihood.freedom, 1))
                information[block, len(expected) :] = information[len(expected) :, block] = 0
                information[block, block] = expected
        if kind == "diagonal":
            information = np.diag(information.diagonal())
        return information + self.likelihood.layout.prior_precision

    def _expected_information(self) -> tuple[Array, Array]:
        """trace(P dK_i P dK_j) / 2 (Martin's eq. 44), and trace(P dK_i)."""
        P = self.gls.lower_precision(self.likelihood.restricted)
        stack = np.array([linalg.lower_times(P, dK) for dK in self._derivatives()])
        return np.tensordot(stack, stack, ([1, 2], [2, 1])) / 2, np.trace(stack, 0, 1, 2)

    def _second_traces(self, p: int) -> Array:
        """trace(W d2C): in closed form for length scales, else by differencing trace(W dC)."""
        W, step = self.weights(), 1e-5
        traces = np.zeros((p, p))
        lengths = self.gram.length_curvature(W)
        exact = 0 if lengths is None else len(lengths)
        for i in range(exact, p):
            for sign in (1, -1):
                theta = self.theta.copy()
                theta[i] += sign * step
                moved = Evaluation(self.likelihood, theta)
                scale = np.exp(sign * step) if not self.profiled and i == p - 1 else 1.0
                traces[i] += sign * scale * moved._contract(W, self.gls.alpha)[0] / (2 * step)
        traces[:exact, exact:] = traces[exact:, :exact].T
        traces[:exact, :exact] = 0 if lengths is None else lengths
        return (traces + traces.T) / 2
