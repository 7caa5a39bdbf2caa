"""How far a study has come, whether or not it knows its budget."""

from sklearn_surrogates.optimize._step import Step

# The last runs of a study, this many for each input, polish the best result.
_POLISH = 5
# A study of unknown length plans for this many runs for each input, and extends that by this factor
# whenever it is reached.
_FIRST_PLAN, _PLAN_GROWTH = 20, 1.5
# So does one whose budget is over this many plans, so that it has a polished result to stop with.
_FAR_BUDGET = 2


def progress(step: Step) -> float:
    """From 0 at the start of the study to 1 when the polish must begin."""
    n, size = len(step.table) + len(step.pending), len(step.space.free) + 1
    plan, budget = float(_FIRST_PLAN * size), n + step.budget.n_runs
    while plan <= n:
        plan *= _PLAN_GROWTH
    end = budget if budget <= _FAR_BUDGET * plan else plan
    return n / max(end - _POLISH * size, 1)
