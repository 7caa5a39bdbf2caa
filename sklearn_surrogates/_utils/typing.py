"""Type aliases shared by the whole package."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
BoundsLike: TypeAlias = ArrayLike | Bounds | Mapping[str, object]
# One point or several, as arrays or by name.
PointsLike: TypeAlias = ArrayLike | Mapping[str, object] | Sequence[Mapping[str, object]]
# The names of a table's columns, if it has any.
Names: TypeAlias = Sequence[str] | None
# Values of JSON's own types.
Plain: TypeAlias = dict[str, Any]
