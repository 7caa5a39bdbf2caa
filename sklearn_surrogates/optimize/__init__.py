"""Optimizers of expensive functions, behind one ask/tell interface."""

from sklearn_surrogates._space import (
    Categorical,
    Integer,
    Ordinal,
    PointEncoder,
    PointPipeline,
    Real,
    SpaceExhausted,
    bounds_of,
)
from sklearn_surrogates.optimize._acquisition import (
    ConditionalLowerBound,
    ExpectedImprovement,
    GoalSeeking,
    InfillCriterion,
    LowerBound,
    MaximumError,
    OneStageExpectedImprovement,
    ProbabilityOfImprovement,
    hypervolume,
)
from sklearn_surrogates.optimize._calibration import Calibration, calibrate
from sklearn_surrogates.optimize._minimize import minimize
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._reading import read_journal
from sklearn_surrogates.optimize._result import Result
from sklearn_surrogates.optimize._strategies import (
    EGO,
    TRMUMS,
    ActiveSubspaceKG,
    AdaptiveSampling,
    KnowledgeGradient,
    KrigingGradient,
    MultiObjectiveEGO,
    PredictedFront,
    RobustDesign,
    TrustRegion,
)
from sklearn_surrogates.optimize._study import JournalError
from sklearn_surrogates.optimize._surrogates import (
    ChiSquareRefit,
    LikelihoodRatioRefit,
    RefitEvidence,
    RefitPolicy,
    TrustRatioRefit,
)

__all__ = [
    "EGO",
    "TRMUMS",
    "ActiveSubspaceKG",
    "AdaptiveSampling",
    "Calibration",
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
    "Ordinal",
    "PointEncoder",
    "PointPipeline",
    "PredictedFront",
    "ProbabilityOfImprovement",
    "Real",
    "RefitEvidence",
    "RefitPolicy",
    "Result",
    "RobustDesign",
    "SpaceExhausted",
    "TrustRatioRefit",
    "TrustRegion",
    "bounds_of",
    "calibrate",
    "hypervolume",
    "minimize",
    "read_journal",
]
