"""What a point is worth, and the search for the best one."""

from .acquisition import Acquisition, feasibility_terms, two_stage
from .envelope import log_knowledge_gradient
from .infill import (
    ExpectedImprovement,
    InfillCriterion,
    LowerBound,
    MaximumError,
    ProbabilityOfImprovement,
)
from .local_steps import LEAST_WEIGHT, constrained_minimum, missing_direction
from .normal import log_excess
from .one_stage import (
    ConditionalLowerBound,
    GoalSeeking,
    OneStageCriterion,
    OneStageExpectedImprovement,
    one_stage_acquisition,
)
from .pareto import FAR, Boxes, hypervolume
from .search import APART, constrained_hints, log_uniform, maximize, near, ranked_optima
from .subproblem import Approximation, Subproblem, subproblem_of
