"""What a strategy is given when it proposes a point."""

from .design import Design
from .domain import Domain
from .step import Proposal, Step
