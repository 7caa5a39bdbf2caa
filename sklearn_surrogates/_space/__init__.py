"""Variables, points and known constraints."""

from .cube import SPACING
from .features import PointEncoder, PointPipeline, scaled_features
from .known import Constraint
from .region import MOST_LISTED, Region
from .restriction import Catalogue, Restriction, nearest_rows, restricted
from .space import Space, SpaceExhausted
from .table_bounds import bounds_of
from .variables import Categorical, Integer, Ordinal, Real
