"""What was asked and told, and how it is kept."""

from .budget import Budget, checked_costs
from .history import column_name, history_of, summary
from .journal.contents import at_line
from .journal.file import JournalError, is_journal
from .journal.records import read_array, write_array
from .journal.snapshot import Snapshot
from .journal.variables import bounds_in, write_variables
from .ledger import Ledger
from .measurement import Measurement, real_numbers, unrepeated
from .memory import Record, plain
from .names import numbered
from .outage import OutageWatch
from .runs import Asked, Problem, Run, objective_signs
from .table import EARLY_RUNS, LUCK, Table, pareto_rows
from .told.arguments import (
    TELL_ARGUMENTS,
    doubts_about,
    doubts_about_names,
    parse_gradients,
    parse_outputs,
    parse_runs,
)
from .told.goal import Side, checked_goal, objective_names, sides_of
from .told.matching import SAME_POINT
from .told.named import (
    cheap_columns,
    number_of,
    of_one_output,
    outputs_of,
    parse_named,
    unknown_names,
)
from .told.returned import as_returned, read_returned, tell_arguments
from .told.rows import checked_rows
