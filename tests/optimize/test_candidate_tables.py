"""Bounds from a table of candidates, and the way back from an asked point to its row."""

import numpy as np
import pandas as pd
import pytest

from sklearn_surrogates.optimize import (
    Categorical,
    Integer,
    KrigingGradient,
    SpaceExhausted,
    bounds_of,
)

COLUMNS = {
    "base": ["KOAc", "CsOPiv", "KOAc", "CsOAc", "KOAc", "CsOAc"],
    "stirred": [True, False, False, True, True, False],
    "hours": [2, 8, 4, 4, 2, 8],
    "molar": [0.1, 0.057, 0.153, 0.1, 0.1, 0.153],
    "bar": [1.5] * 6,
    "solvent": ["DMAc"] * 6,
}
# Row 4 repeats row 0.
TABLE = pd.DataFrame(COLUMNS, index=list("uvwxyz"))
FORMS = {
    "pandas": lambda: TABLE,
    "nullable": TABLE.convert_dtypes,
    "polars": lambda: pytest.importorskip("polars").DataFrame(COLUMNS),
    "dicts": lambda: TABLE.to_dict("records"),
    "columns": lambda: COLUMNS,
    "objects": TABLE.to_numpy,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_column_gets_its_kind_and_each_row_is_found_again(form):
    table = FORMS[form]()
    bounds = bounds_of(table)
    assert list(bounds.values()) == [
        Categorical(["CsOAc", "CsOPiv", "KOAc"]),
        Categorical([False, True]),
        Integer(2, 8),
        (0.057, 0.153),
        (1.5, 1.5),
        Categorical(["DMAc"]),
    ]
    optimizer, has_labels = KrigingGradient(bounds, random_state=0), hasattr(table, "loc")
    x, label = optimizer.ask(candidates=table, return_index=True)
    optimizer.tell(x, 1.0)
    X, labels = optimizer.ask(4, candidates=table, return_index=True)
    assert sorted([label, *labels]) == (list("uvwxz") if has_labels else [0, 1, 2, 3, 5])
    rows = (TABLE.loc if has_labels else TABLE.iloc)[[label, *labels]]
    assert [list(point.values()) for point in [x, *X]] == rows.to_numpy().tolist()
    with pytest.raises(SpaceExhausted):
        optimizer.ask(candidates=table, return_index=True)


def test_positions_count_the_rows_that_are_ruled_out():
    table = np.random.default_rng(0).random((40, 2))
    bounds = bounds_of(table)
    assert bounds == list(zip(table.min(axis=0), table.max(axis=0)))
    optimizer = KrigingGradient(bounds, known_constraints=lambda x: x[0] - 0.5, random_state=0)
    optimizer.tell(told := table[table[:, 0] < 0.5][:8], told.sum(axis=1))
    X, rows = optimizer.ask(3, candidates=table, return_index=True)
    assert (table[rows] == X).all()


def test_the_index_follows_the_fidelity_and_respects_fixed_values():
    table = TABLE.set_axis(pd.MultiIndex.from_product([["A", "B"], [1, 2, 3]]))
    optimizer = KrigingGradient(bounds_of(table), costs=[1, 10], random_state=0)
    options = {"return_fidelity": True, "return_index": True, "fixed": {"hours": 8}}
    X, fidelities, labels = optimizer.ask(2, candidates=table, **options)
    assert set(labels) == {("A", 2), ("B", 3)} and fidelities.shape == (2,)
    assert table.loc[labels].to_dict("records") == X
    options["fixed"] = {"hours": 3}
    x, _, label = optimizer.ask(candidates=table.drop(columns="hours"), **options)
    assert x == table.loc[label].to_dict() | {"hours": 3}


def test_declared_categories_and_missing_text_are_categories():
    table = pd.DataFrame({"lot": pd.Categorical([30, 4, 30]), "additive": ["salt", None, "acid"]})
    bounds = bounds_of(table)
    assert bounds == {"lot": Categorical([4, 30]), "additive": Categorical(["acid", "salt", None])}
    assert bounds_of(table[::-1]) == bounds
    X, labels = KrigingGradient(bounds).ask(3, candidates=table, return_index=True)
    assert X[labels.index(1)] == {"lot": 4, "additive": None}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:0], "at least one row"),
        ([], "at least one row"),
        ("runs.csv", "must be a DataFrame"),
        ({"a": 1.0}, "column of values"),
        ({"a": [1.0, np.nan]}, "'a' is empty or infinite at position 1"),
        ({"a": [1.0, "n/a"]}, "mixes numbers with 'n/a'"),
        ([{"a": 1}, {"b": 2}], "row 1 has"),
        (TABLE[["bar", "bar"]], "distinct names"),
        (pd.DataFrame([["a", 1.0]]), "strings as the names"),
    ],
)
def test_a_table_without_bounds_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        bounds_of(table)


def test_an_index_needs_candidates():
    optimizer = KrigingGradient([(0, 1)])
    with pytest.raises(ValueError, match="pass candidates="):
        optimizer.ask(return_index=True)
    assert not optimizer.pending
