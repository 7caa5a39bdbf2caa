"""The surrogates, as a strategy sees them."""

from .belief import Belief, ProcessBelief
from .corrected import CorrectedBelief, CorrectedModels, corrected
from .forecast import Forecast, Limit, expected_feasible, limits_of
from .lens import Lens, lens_of
from .local_model import Neighbourhood
from .memory import Memory
from .modeller import Modeller
from .models import Models
from .refit import ChiSquareRefit, LikelihoodRatioRefit, RefitEvidence, RefitPolicy, TrustRatioRefit
from .rows import floors, model_rows, thinned
from .whole import WholeModels
