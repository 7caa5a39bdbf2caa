"""What was asked and told, and how it is kept."""

from .budget import Budget, checked_costs
from .history import checked_rows, column_name, history_of, summary
from .journal.file import JournalError
from .ledger import SAME_POINT, Ledger
from .measurement import Measurement
from .memory import Record, plain
from .names import numbered
from .runs import Asked, Problem, Run, objective_signs
from .table import EARLY_RUNS, LUCK, Table, pareto_rows
from .told import (
    TELL_ARGUMENTS,
    doubts_about,
    parse_gradients,
    parse_outputs,
    parse_runs,
    tell_arguments,
)
