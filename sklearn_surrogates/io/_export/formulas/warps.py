"""From the latent scale to the units of y, after `OutputWarp`."""

from typing import Any

from sklearn_surrogates._gp.prior.warps import TINY_STD
from sklearn_surrogates._utils.storage import kind_of
from sklearn_surrogates.io._export.expressions import Expression, clip, exp, expm1, of, where


def _within_limits(warp: Any, t: Expression) -> tuple[Expression, Expression]:
    """y and dy/dt."""
    if (kind := kind_of(warp)) == "shifted_log_warp":
        scale = warp.span / warp.c
        return warp.low + scale * expm1(warp.a * t), scale * warp.a * exp(warp.a * t)
    linear = warp.low + warp.span * t
    y = {"log_warp": exp(linear), "reciprocal_warp": -1 / linear}[str(kind)].named("unwarped")
    return y, warp.span * (y if kind == "log_warp" else y**2)


def _is_affine(warp: Any) -> bool:
    return kind_of(warp) == "affine_warp"


def stretch(warp: Any, t: Expression) -> Expression:
    if _is_affine(warp):
        return of(warp.span)
    return _within_limits(warp, clip(t, *warp.limits))[1]


def inverse(warp: Any, t: Expression) -> Expression:
    if _is_affine(warp):
        return warp.low + warp.span * t
    t = t.named("t")
    y, slope = _within_limits(warp, inside := clip(t, *warp.limits).named("inside"))
    return y + slope * (t - inside)


def spread(warp: Any, t: Expression, std: Expression) -> Expression:
    """Half the width, in the units of y, of the latent interval t +- std."""
    if _is_affine(warp):
        return warp.span * std
    t, std = t.named("t"), std.named("latent_std")
    upper, lower = inverse(warp, t + std).named("upper"), inverse(warp, t - std).named("lower")
    return where(std > TINY_STD, (upper - lower) / 2, std * stretch(warp, t))
