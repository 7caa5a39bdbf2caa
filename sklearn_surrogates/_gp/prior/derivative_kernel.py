"""The joint covariance of values, gradients and Hessians (Forrester, section 3.7.1)."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from sklearn_surrogates._gp.prior.correlations import Radial
from sklearn_surrogates._gp.prior.gram import Gram
from sklearn_surrogates._gp.prior.kernel import Kernel, KernelForm, Pullback, Sites
from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._gp.prior.warps import log_warp_sensitivity
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Derivatives by hyperparameters come from a complex step, which is exact to round-off.
_STEP = 1e-30


class _Rows:
    """Observations grouped by the order of their derivative, at points that may repeat."""

    def __init__(self, Z: Array, slopes: Array, owners: Array, axes: Array) -> None:
        self.Z, self.size = Z, len(owners)
        orders = (axes >= 0).sum(axis=1)
        self.groups: list[tuple[slice | Array, Array, Array, Array]] = []
        for order in np.unique(orders):
            rows = np.flatnonzero(orders == order)
            points, along = owners[rows], axes[rows, :order].T
            chain = np.prod([slopes[points, axis] for axis in along], axis=0)
            adjacent = rows[-1] - rows[0] + 1 == len(rows)
            where = slice(rows[0], rows[-1] + 1) if adjacent else rows
            self.groups.append((where, points, along, chain))

    @classmethod
    def of(cls, sites: Sites) -> "_Rows":
        if (sites.axes < 0).all():
            return cls(sites.Z, sites.slopes, np.arange(len(sites.Z)), sites.axes)
        _, first, owners = np.unique(sites.U, axis=0, return_index=True, return_inverse=True)
        return cls(sites.Z[first], sites.slopes[first], owners.ravel(), sites.axes)


def _differentiate(radial: list[Array], axes: list[Array], h: list[Array]) -> Array:
    """Derivative of a radial function of z - z' along `axes`, where the differences are `h`.

    radial[m] is (-2 d/dr2)^m of the function. One derivative gives -h radial[1]; each further one
    acts on that function, or on the h along the same axis.
    """
    if not axes:
        return radial[0]
    total = -h[0] * _differentiate(radial[1:], axes[1:], h[1:])
    for i in range(1, len(axes)):
        rest = [j for j in range(1, len(axes)) if j != i]
        inner = _differentiate(radial[1:], [axes[j] for j in rest], [h[j] for j in rest])
        total -= (axes[0] == axes[i]) * inner
    return total


def _covariance(correlation: Radial, params: Params, a: _Rows, b: _Rows) -> Array:
    r2 = reduce(np.add, ((x[:, None] - y) ** 2 for x, y in zip(a.Z.T, b.Z.T)))
    # Beyond the second order only the Gaussian is allowed, whose entries are all equal.
    radial = [*correlation.evaluate(r2, params)[:2], *[correlation.curvature(r2, params)] * 3]
    K = np.empty((a.size, b.size), dtype=r2.dtype)
    for rows, p, along_a, chain_a in a.groups:
        for columns, q, along_b, chain_b in b.groups:
            h = [a.Z[p, i][:, None] - b.Z[q].T[i] for i in along_a]
            h += [a.Z[p][:, j] - b.Z[q, j] for j in along_b]
            axes = [*along_a[:, :, None], *along_b]
            order = len(axes)
            used = [f[p][:, q] if 2 * m >= order else f for m, f in enumerate(radial[: order + 1])]
            block = _differentiate(used, axes, h)
            block *= np.reshape(chain_a, (-1, 1))
            block *= (-1) ** len(along_b) * chain_b
            if isinstance(rows, slice) or isinstance(columns, slice):
                K[rows, columns] = block
            else:
                K[np.ix_(rows, columns)] = block
    return K


@stored("derivative_kernel")
class DerivativeKernel(Kernel):
    """A radial kernel whose sites may be derivatives.

    `nuggets` are those of gradients and of Hessians, and `typical` is their scale along each axis.
    """

    def __init__(self, form: KernelForm, params: Params, nuggets: Array, typical: Array) -> None:
        super().__init__(form, params)
        assert isinstance(form.correlation, Radial)
        self.correlation, self.nuggets, self.typical = form.correlation, nuggets, typical

    def between(self, a: Sites, b: Sites) -> Array:
        return _covariance(self.correlation, self.params, _Rows.of(a), _Rows.of(b))

    def between_with_pullback(self, a: Sites, b: Sites) -> tuple[Array, Pullback]:
        (m, d), others = a.Z.shape, _Rows.of(b)

        def along(axis: int) -> Array:
            rows = _Rows(a.Z, a.slopes, np.arange(m), np.tile([axis, -1], (m, 1)))
            return _covariance(self.correlation, self.params, rows, others)

        return along(-1), lambda w: np.column_stack([(w * along(j)).sum(1) for j in range(d)])

    def derivative_noise(self, axes: Array) -> Array:
        return self.nuggets[(axes[:, 1] >= 0).astype(int)] * noise_scale(self.typical, axes)


def noise_scale(typical: Array, axes: Array) -> Array:
    """The squared typical size of derivatives along `axes`, to which their nugget is relative."""
    return np.append(typical, 1.0)[axes].prod(axis=1) ** 2


class DerivativeDesign:
    """Values and derivatives at the rows of U, as `owners` and `axes` list them.

    With `proportions`, the log length scales are a common level minus a fitted multiple of those
    numbers, which leaves two hyperparameters for any number of inputs.
    """

    def __init__(
        self, U: Array, form: KernelForm, owners: Array, axes: Array, proportions: Array | None
    ) -> None:
        self.U, self.form, self.owners, self.axes = U, form, owners, axes
        self.proportions = proportions

    def blocks(self) -> list[Block]:
        length, *rest = self.form.blocks()
        if self.proportions is None:
            return [length, *rest]
        return [length._replace(size=1), Block("anisotropy", 1, 0.7, 0.0, 2.0, 0.7, 0.5), *rest]

    def kernel_params(self, params: Params) -> Params:
        if self.proportions is None:
            return params
        return params | {"length": params["length"] - params["anisotropy"] * self.proportions}

    def gram(self, params: Params) -> Gram:
        return _DerivativeGram(self, params)


class _DerivativeGram(Gram):
    def __init__(self, design: DerivativeDesign, params: Params) -> None:
        self.design, self.params = design, params
        self.Z, self.slopes = design.form.scale(design.U, design.kernel_params(params))
        self.matrix = self._build(self.Z, self.slopes, params)

    def _build(self, Z: Array, slopes: Array, params: Params) -> Array:
        correlation = self.design.form.correlation
        assert isinstance(correlation, Radial)
        rows = _Rows(Z, slopes, self.design.owners, self.design.axes)
        return _covariance(correlation, params, rows, rows)

    def derivatives(self) -> Iterator[Array]:
        design, form = self.design, self.design.form
        lengths = design.kernel_params(self.params)["length"]
        for block in design.blocks():
            for i, step in enumerate(1j * _STEP * np.eye(block.size)):
                params = self.params | {block.name: self.params[block.name] + step}
                shrink = np.exp(lengths - design.kernel_params(params)["length"] + 0j)[form.groups]
                Z, slopes = self.Z * shrink, self.slopes * shrink
                if block.name == "input_warp":
                    j = form.warped[i]
                    by_value, by_log = log_warp_sensitivity(
                        design.U[:, j], self.params[block.name][i]
                    )
                    Z[:, j] += step[i] * by_value * np.exp(-lengths[form.groups[j]])
                    slopes[:, j] *= 1 + step[i] * by_log
                yield self._build(Z, slopes, params).imag / _STEP
