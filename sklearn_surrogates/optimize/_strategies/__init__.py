"""One method to a file, or to a folder if it has parts."""

from .accuracy.optimizer import AdaptiveSampling
from .ego import EGO
from .knowledge_gradient.active_subspace import ActiveSubspaceKG
from .knowledge_gradient.plain import KnowledgeGradient
from .kriging_gradient.optimizer import KrigingGradient
from .multi_objective.optimizer import MultiObjectiveEGO
from .multi_objective.predicted import PredictedFront
from .robust.optimizer import RobustDesign
from .trust.trmums import TRMUMS
from .trust.trust_region import TrustRegion
