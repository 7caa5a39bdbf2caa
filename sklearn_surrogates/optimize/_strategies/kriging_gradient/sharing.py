"""The rule that shares the runs among searches, by what each has lately gained."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklearn_surrogates.optimize._study import Record, Table

# A run's part in the recent gain falls by this factor with each later run of the same search.
_DECAY = 0.7


class Shares(NamedTuple):
    """The weight of each kind of search while it gains nothing, and what counts as a gain."""

    local: float
    trend: float
    overall: float
    # An improvement well under this share of the study's descent is worth little.
    resolution: float


# In one basin every digit counts, and a local search that keeps failing still gets most runs.
SMOOTH = Shares(local=0.12, trend=0.0, overall=0.04, resolution=0.0)
# Among many, a local search loses its claim near its bottom, so that more of them can be tried.
RUGGED = Shares(local=0.02, trend=0.2, overall=0.02, resolution=0.02)


@dataclass
class Account(Record):
    gain: float = 0.0  # a running mean of the gains of a search's runs
    credit: float = 0.0  # the runs that it was due, less those that it got

    def record(self, gain: float) -> None:
        self.gain = _DECAY * self.gain + (1 - _DECAY) * gain


def gain_of(table: Table, old: int, new: int, resolution: float) -> float:
    """The share of the way from run `old` to the best value that run `new` has gone, from 0 to 1.

    The way is lengthened by `resolution`, in the units of y.
    """
    if table.rank[new] >= table.rank[old]:
        return 0.0
    if not table.feasible[old]:
        return 1.0
    before, after, best = table.outputs[[old, new, table.ranking[0]], 0]
    return float(np.clip((before - after) / max(before - best + resolution, 1e-300), 0, 1))


def next_turn(accounts: list[Account], floors: list[float]) -> int:
    """Which account gets the next run, by smooth weighted round-robin.

    An account's weight is its floor plus its squared gain. The square separates a search on smooth
    ground, where most steps succeed, from one on rugged ground, where one in four does.
    """
    weights = [floor + account.gain**2 for account, floor in zip(accounts, floors)]
    for account, weight in zip(accounts, weights):
        account.credit += weight / sum(weights)
    turn = max(range(len(accounts)), key=lambda i: accounts[i].credit)
    accounts[turn].credit -= 1
    return turn
