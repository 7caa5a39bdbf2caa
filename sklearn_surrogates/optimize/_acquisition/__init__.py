"""Acquisition functions, and the searches for their maxima."""

from .acquisition import (
    Acquisition,
    evaluate_criterion,
    feasibility_terms,
    log_improvement,
    lower_bound,
    two_stage,
)
from .envelope import log_knowledge_gradient
from .infill import (
    ExpectedImprovement,
    InfillCriterion,
    LogUtility,
    LowerBound,
    MaximumError,
    ProbabilityOfImprovement,
)
from .local_steps import LEAST_WEIGHT, constrained_minimum, missing_direction
from .one_stage import (
    ConditionalLowerBound,
    GoalSeeking,
    OneStageCriterion,
    OneStageExpectedImprovement,
    one_stage_acquisition,
)
from .pareto import FAR, Boxes, hypervolume
from .refinement import APART, REFINEMENTS
from .samplers import log_uniform, model_minimum, moved, near, random_subsets
from .search import Ranking, maximize, maximize_globally, ranked_optima
from .subproblem import Approximation, Subproblem, minimize_mean
