"""A field from the scores of its basis, after `_gp/variants/field`.

Nothing as long as the field is `stored`, so the stack that it takes does not grow with its nodes.
"""

from collections.abc import Sequence

import numpy as np

from sklearn_surrogates._gp.variants.field.assembly import Field
from sklearn_surrogates._gp.variants.field.kernels import SharedKernels
from sklearn_surrogates.io._export.expressions import (
    Expression,
    Moments,
    called,
    clip,
    of,
    sqrt,
    table,
    where,
)
from sklearn_surrogates.io._export.formulas import warps
from sklearn_surrogates.io._export.formulas.kernels import sweep_variance
from sklearn_surrogates.io._export.formulas.processes import Query


def shared_scores(model: SharedKernels, u: Expression) -> tuple[list[Expression], Expression]:
    """The scores by each kernel and by their blend, and their variances."""

    def by_kernel(b: int) -> Moments:
        def body(u: Expression) -> Moments:
            query, smoother = Query(model.smoothers[b].posterior, u), model.smoothers[b]
            scores = table("rests", model.rests[b].T) @ query.white
            variance = smoother.widening * query.variance + smoother.nugget
            return scores + table("constants", model.constants[b]), variance

        return called(
            "by_kernel", "The scores of the field's components by one kernel.", u, body, "variance"
        )

    alone, blend, variances = [], of(0), of(0)
    for b, (scores, variance) in enumerate(map(by_kernel, range(len(model.smoothers)))):
        alone.append(scores)
        blend = blend + table("kernel_weights", model.weights[b]) * scores
        variances = variances + table("score_sizes", model.sizes[b]) * variance
    return [*alone, blend.stored("blend")], variances.stored("score_variances")


def assembled(
    field: Field, candidates: Sequence[Expression], variances: Expression, u: Expression
) -> Moments:
    """From the leading scores. The others are zero."""
    basis, scale = field.basis, field.basis.scale
    components, t = table("components", basis.components[: variances.size].T), of(0)
    for shares, scores in zip(field.shares, candidates):
        t = t + table("shares", shares) * (components @ scores)
    t = (table("field_mean", basis.mean) + t).named("latent")
    spread = components**2 @ variances + table("dropped", field.dropped)
    variance = table("factors", field.factors) * spread
    if field.sweep_error:
        sizes = basis.scores.var(axis=0)
        by_node = table("sweep_shares", sizes / sizes.mean() @ basis.components**2)
        variance = variance + sweep_variance(field.sweep_error, u) * by_node
    mean, std = t, sqrt(variance).named("latent_std")
    if scale.warped.any():
        is_warped, reach = table("is_warped", scale.warped) > 0, table("reach", scale.reach)
        unit = (t / reach).named("t")
        unwarped = table("start", scale.start) + reach * warps.inverse(scale.warp, unit)
        mean = where(is_warped, unwarped, t)
        std = where(is_warped, abs(reach) * warps.spread(scale.warp, unit, std / abs(reach)), std)
    if field.bounds is not None:
        mean = clip(mean, *map(table, ["floors", "ceilings"], np.asarray(field.bounds)))
    return mean, std
