"""What was asked and told, and how it is kept."""

from .budget import Budget, checked_costs
from .history import column_name, history_columns, summary
from .journal.file import JournalError
from .ledger import SAME_POINT, Ledger
from .measurement import Measurement
from .memory import Record, plain
from .runs import Asked, Problem, Run, objective_signs
from .table import EARLY_RUNS, Table, pareto_rows
from .told import parse_gradients, parse_outputs, parse_runs, tell_arguments
