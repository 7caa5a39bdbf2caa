"""Models for a study that wants them accurate everywhere, and not only near its best run."""

from functools import cached_property

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates.models import Models

# Of each fidelity. This bounds an ask to seconds.
_MOST_ROWS = 1000


class AllRunsModels(Models):
    @cached_property
    def rows(self) -> Array:
        """All that did not fail, up to a limit; then the latest, which lie where the error is."""
        table = self.table
        levels = np.unique(table.fidelity[~table.failed])
        groups = (np.flatnonzero(~table.failed & (table.fidelity == level)) for level in levels)
        return np.sort(np.concatenate([group[-_MOST_ROWS:] for group in groups]))
