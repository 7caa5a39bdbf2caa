"""What a strategy is given when it proposes a point."""

from sklearn_surrogates._utils.former_names import former_names

from .design import Design, jittered_hypercube
from .domain import Domain
from .step import Proposal, Step

__getattr__ = former_names(__name__, "SpaceExhausted")  # for old pickles
