"""Optimizers of expensive functions, behind one ask/tell interface."""

from sklearn_surrogates.optimize._active_subspace_kg import ActiveSubspaceKG
from sklearn_surrogates.optimize._base import Optimizer
from sklearn_surrogates.optimize._ego import EGO
from sklearn_surrogates.optimize._infill import (
    ExpectedImprovement,
    InfillCriterion,
    LowerBound,
    MaximumError,
    ProbabilityOfImprovement,
)
from sklearn_surrogates.optimize._journal import JournalError
from sklearn_surrogates.optimize._knowledge_gradient import KnowledgeGradient
from sklearn_surrogates.optimize._kriging_gradient import KrigingGradient
from sklearn_surrogates.optimize._minimize import minimize
from sklearn_surrogates.optimize._multi_objective import MultiObjectiveEGO
from sklearn_surrogates.optimize._one_stage import (
    ConditionalLowerBound,
    GoalSeeking,
    OneStageExpectedImprovement,
)
from sklearn_surrogates.optimize._pareto import hypervolume
from sklearn_surrogates.optimize._refit import (
    ChiSquareRefit,
    LikelihoodRatioRefit,
    RefitEvidence,
    RefitPolicy,
    TrustRatioRefit,
)
from sklearn_surrogates.optimize._step import SpaceExhausted
from sklearn_surrogates.optimize._trmums import TRMUMS
from sklearn_surrogates.optimize._trust_region import TrustRegion
from sklearn_surrogates.optimize._variables import Categorical, Integer, Real

__all__ = [
    "EGO",
    "TRMUMS",
    "ActiveSubspaceKG",
    "Categorical",
    "ChiSquareRefit",
    "ConditionalLowerBound",
    "ExpectedImprovement",
    "GoalSeeking",
    "InfillCriterion",
    "Integer",
    "JournalError",
    "KnowledgeGradient",
    "KrigingGradient",
    "LikelihoodRatioRefit",
    "LowerBound",
    "MaximumError",
    "MultiObjectiveEGO",
    "OneStageExpectedImprovement",
    "Optimizer",
    "ProbabilityOfImprovement",
    "Real",
    "RefitEvidence",
    "RefitPolicy",
    "SpaceExhausted",
    "TrustRatioRefit",
    "TrustRegion",
    "hypervolume",
    "minimize",
]
