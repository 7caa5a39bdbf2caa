"""What a strategy has at hand when it proposes a point."""

from .design import Design
from .room import Room
from .step import Proposal, Step
