"""The surrogates, as a strategy sees them."""

from .all_runs import AllRunsModels
from .corrected import CorrectedModels, CorrectedPredictor, corrected
from .forecast import Forecast, Limit, expected_feasible, limits_of
from .local_model import Neighbourhood
from .memory import Memory
from .modeller import Modeller
from .models import Models
from .predictor import Predictor, ProcessPredictor
from .refit import ChiSquareRefit, LikelihoodRatioRefit, RefitEvidence, RefitPolicy, TrustRatioRefit
from .rows import floors, model_rows, overflow_safe, thinned, winsorized_outputs
from .transforms import Transform, input_transform_of
