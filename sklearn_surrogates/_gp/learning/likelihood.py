"""The log-likelihood with trend and variance profiled out, its gradient and its information.

Martin (2007), section 3, on the log scale of every positive hyperparameter.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.learning.targets import Targets
from sklearn_surrogates._gp.parameters import Block, Layout, Params
from sklearn_surrogates._gp.prior.gram import Gram
from sklearn_surrogates._gp.prior.kernel import KernelForm
from sklearn_surrogates._typing import Array

# The least latent process variance: it keeps the likelihood of an exact fit finite.
LEAST_VARIANCE = 1e-26


class Design(Protocol):
    """What was observed where: it builds the correlation matrix of the observations."""

    U: Array
    form: KernelForm

    def blocks(self) -> list[Block]: ...

    def gram(self, params: Params) -> Gram: ...


class Nugget(NamedTuple):
    """An estimated noise variance over the process variance, on the rows where `rows` is not 0."""

    block: Block
    rows: Array


class Likelihood:
    """The objective of every hyperparameter search.

    `known` is a covariance on the latent scale that is not estimated: a vector for known noise,
    or a matrix. With it the process variance has no closed form and becomes a hyperparameter,
    whose logarithm has a prior around that of `variance_guess` with the std `variance_doubt`.
    `offset` is a part of the latent mean that is not estimated.
    """

    def __init__(
        self,
        design: Design,
        targets: Targets,
        F: Array,
        estimation: str,
        nuggets: Sequence[Nugget] = (),
        known: Array | None = None,
        offset: Array | float = 0.0,
        variance_guess: float = 0.08,
        variance_doubt: float = 3.0,
    ) -> None:
        self.design, self.targets, self.F = design, targets, F
        self.nuggets, self.known, self.offset = nuggets, known, offset
        self.known_axes = 0 if known is None else known.ndim
        self.restricted = estimation != "ml"
        self.freedom = len(F) - F.shape[1] if self.restricted else len(F)
        blocks = design.blocks() + [nugget.block for nugget in nuggets]
        if known is not None:
            guess = np.log(variance_guess)
            blocks.append(
                Block(
                    "variance", 1, guess, guess - 45, guess + 25, guess, variance_doubt, reach=4.0
                )
            )
        self.layout = Layout(blocks + targets.blocks())
        if estimation != "map":
            self.layout.prior_precision[:] = 0
        self.n_evaluations = 0
        self.jitter_factor = 1.0

    def __call__(self, theta: Array) -> "Evaluation":
        self.n_evaluations += 1
        return Evaluation(self, theta)


class Evaluation:
    """The likelihood at one theta. `value` includes the prior, and is -inf if K is singular."""

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self.likelihood, self.theta = likelihood, theta
        self.params = likelihood.layout.unpack(theta)
        self.gram = likelihood.design.gram(self.params)
        self.latent = likelihood.targets.latent(self.params)
        self.profiled = likelihood.known is None
        self.value = self.log_likelihood = -np.inf
        L = linalg.cholesky(self.covariance())
        if L is not None:
            self._solve(L)

    def nuggets(self) -> list[Array]:
        return [np.exp(self.params[n.block.name]) * n.rows for n in self.likelihood.nuggets]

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

    def _solve(self, L: Array) -> None:
        likelihood, layout = self.likelihood, self.likelihood.layout
        self.y = self.latent.values - likelihood.offset
        white = linalg.solve_lower(L, np.column_stack([likelihood.F, self.y]))
        self.L, (self.Q, triangle) = L, linalg.thin_qr(white[:, :-1])
        self.residual = white[:, -1] - self.Q @ (white[:, -1] @ self.Q)
        self.misfit = self.residual @ self.residual
        freedom = likelihood.freedom
        if self.profiled:
            self.variance = max(self.misfit / max(freedom, 1), LEAST_VARIANCE)
        else:
            self.variance = np.exp(self.params["variance"][0])
        log_root = np.log(L.diagonal()).sum()
        if likelihood.restricted:
            log_root += np.log(np.abs(triangle.diagonal())).sum()
        self.log_likelihood = float(
            freedom / len(L) * self.latent.log_jacobian
            - log_root
            - (freedom * np.log(2 * np.pi * self.variance) + self.misfit / self.variance) / 2
        )
        offset = self.theta - layout.prior_mean
        self.value = self.log_likelihood - offset @ layout.prior_precision @ offset / 2

    def reciprocal_condition(self) -> float:
        return float(lapack.dpocon(self.L, np.abs(self.covariance()).sum(0).max(), uplo="L")[0])

    @cached_property
    def alpha(self) -> Array:
        return linalg.solve_lower(self.L, self.residual, transposed=True)

    def _inverse_less(self, white: list[Array]) -> Array:
        """Lower triangle of L^-T (I - V V') L^-1, for the columns V of `white`."""
        inverse = lapack.dpotri(self.L, lower=1)[0]
        if self.likelihood.restricted:
            white = [*white, self.Q]
        if not white:
            return inverse
        V = linalg.solve_lower(self.L, np.column_stack(white), transposed=True)
        return blas.dsyrk(-1.0, V, beta=1.0, c=inverse, lower=1, overwrite_c=1)

    def held_out_error(self) -> float:
        """The root mean square of the values' leave-one-out residuals, in the units of y."""
        targets, n = self.likelihood.targets, len(self.likelihood.targets.y)
        # A row that alone fixes a trend term has neither precision nor residual.
        least = 1e-12 / self.gram.matrix.diagonal()
        residuals = self.alpha / np.maximum(self._inverse_less([]).diagonal(), least)
        stretch = targets.warp(self.params).stretch(self.latent.values[:n])
        return float(np.sqrt(np.mean((residuals[:n] * stretch) ** 2)))

    def _weights(self) -> Array:
        return self._inverse_less([self.residual / np.sqrt(self.variance)])

    def _contract(self, W: Array, alpha: Array) -> tuple[Array, Array]:
        """trace(W dC) and dC @ alpha, where C is the covariance over the process variance."""
        traces, products = self.gram.contract(W, alpha)
        nuggets = self.nuggets()
        more_traces = [float(W.diagonal() @ nugget) for nugget in nuggets]
        more_products = [nugget * alpha for nugget in nuggets]
        if not self.profiled:
            more_traces.append(linalg.lower_trace(W, self.gram.matrix) + sum(more_traces))
            more_products.append(self.gram.matrix @ alpha + sum(more_products))
        return np.concatenate([traces, more_traces]), np.column_stack([products, *more_products])

    def _derivatives(self) -> Iterator[Array]:
        yield from self.gram.derivatives()
        nuggets = self.nuggets()
        yield from map(np.diag, nuggets)
        if not self.profiled:
            yield self.gram.matrix + np.diag(sum(nuggets, np.zeros(len(self.L))))

    @cached_property
    def _score(self) -> tuple[Array, Array]:
        """The log-likelihood's gradient, and the vectors behind the average information."""
        traces, products = self._contract(self._weights(), self.alpha)
        gradient, sensitivity = -traces / 2, self.latent.sensitivity
        if sensitivity is not None:
            share = self.likelihood.freedom / len(self.L)
            slope = (
                share * self.latent.log_jacobian_slope - self.alpha @ sensitivity / self.variance
            )
            gradient = np.append(gradient, slope)
            products = np.column_stack([products, -2 * sensitivity])
        white = linalg.solve_lower(self.L, products)
        return gradient, (white - self.Q @ (self.Q.T @ white)) / np.sqrt(self.variance)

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
        information = white.T @ white / 2
        if self.profiled:
            along = self.residual @ white
            information -= np.outer(along, along) / (2 * max(self.misfit, LEAST_VARIANCE))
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
        P = self._inverse_less([])
        stack = np.array([linalg.lower_times(P, dK) for dK in self._derivatives()])
        return np.tensordot(stack, stack, ([1, 2], [2, 1])) / 2, np.trace(stack, 0, 1, 2)

    def _second_traces(self, p: int) -> Array:
        """trace(W d2C): in closed form for length scales, else by differencing trace(W dC)."""
        W, step = self._weights(), 1e-5
        traces = np.zeros((p, p))
        lengths = self.gram.length_curvature(W)
        exact = 0 if lengths is None else len(lengths)
        for i in range(exact, p):
            for sign in (1, -1):
                theta = self.theta.copy()
                theta[i] += sign * step
                moved = Evaluation(self.likelihood, theta)
                scale = np.exp(sign * step) if not self.profiled and i == p - 1 else 1.0
                traces[i] += sign * scale * moved._contract(W, self.alpha)[0] / (2 * step)
        traces[:exact, exact:] = traces[exact:, :exact].T
        traces[:exact, :exact] = 0 if lengths is None else lengths
        return (traces + traces.T) / 2
