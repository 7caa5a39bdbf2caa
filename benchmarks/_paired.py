"""Paired differences between two sets of outcomes, and their table.

An outcome is a dict with "traits" and "seconds", and with either "scores" or "error". A set of
them is a dict by (family, seed).
"""

from typing import NamedTuple

import numpy as np

# A difference is marked from this many standard errors, if it has this many pairs and this size.
_CLEAR, _LEAST_PAIRS, _ROUND_OFF = 2, 5, 5e-4


class Difference(NamedTuple):
    mean: float
    standard_error: float
    n: int

    @classmethod
    def of(cls, gains):
        n = len(gains)
        error = np.std(gains, ddof=1) / np.sqrt(n) if n > 1 else np.nan
        return cls(np.mean(gains) if n else np.nan, error, n)

    @property
    def verdict(self):
        least = max(_CLEAR * self.standard_error, _ROUND_OFF)
        if self.n < _LEAST_PAIRS or abs(self.mean) < least:
            return ""
        return "gain" if self.mean > 0 else "LOSS"

    def __str__(self):
        return f"{self.mean:+.3f} ±{self.standard_error:.3f} {self.verdict:4}"


def gain(base, trial, keys, metric, sign):
    """Of the trial over the base, in the cases `keys`. Positive is better."""
    return Difference.of(
        [sign * (trial[key]["scores"][metric] - base[key]["scores"][metric]) for key in keys]
    )


def solved_by_both(base, trial, keys):
    return [key for key in keys if "scores" in base[key] and "scores" in trial[key]]


def report(base, trial, metrics, by="family", n_worst=0):
    """The lines of the table, then the means of each side, then each case that raised."""
    groups = {}
    for key, outcome in base.items():
        groups.setdefault(key[0] if by == "family" else outcome["traits"][by], []).append(key)
    if by != "family":
        groups = dict(sorted(groups.items()))
    signs = {metric: sign for metric, sign in metrics.items() if sign}
    first = next(iter(signs.items()))
    yield f"{by:17}pairs differ raised   base" + "".join(f"  {m:18}" for m in signs) + "  cpu"
    for label, keys in (groups | {"all": list(base)}).items():
        pairs = solved_by_both(base, trial, keys)
        raised = "/".join(str(sum("error" in side[k] for k in keys)) for side in (base, trial))
        cells = "".join(f"  {gain(base, trial, pairs, *item)!s:18}" for item in signs.items())
        before, after = (sum(side[key]["seconds"] for key in pairs) for side in (base, trial))
        differ = sum(base[key]["scores"] != trial[key]["scores"] for key in pairs)
        ratio = after / before if before else np.nan
        level = Difference.of([base[key]["scores"][first[0]] for key in pairs]).mean
        yield f"{label!s:17}{len(pairs):5}{differ:7}{raised:>7}{level:7.2f}{cells}  {ratio:.2f}"
    for name, side in (("base", base), ("trial", trial)):
        if pairs:
            means = [f"{m} {np.mean([side[k]['scores'][m] for k in pairs]):.3f}" for m in metrics]
            seconds = sum(side[key]["seconds"] for key in pairs)
            yield f"{name}: {', '.join(means)}, {seconds:.1f} s"
    gains = sorted((gain(base, trial, [key], *first).mean, key) for key in pairs)
    for size, key in gains[:n_worst]:
        yield f"{first[0]} {size:+.3f} on {key[0]} {key[1]}: {base[key]['traits']}"
    for name, side in (("base", base), ("trial", trial)):
        for (family, seed), outcome in side.items():
            if "error" in outcome:
                yield f"{name} raised on {family} {seed}: {outcome['error']}"
