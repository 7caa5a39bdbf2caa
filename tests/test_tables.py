"""Data as people hold it: read by name, with whatever is missing taken as missing."""

from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import cube, wave, wave_gradient

import sklearn_surrogates as ss
from sklearn_surrogates.optimize import EGO, TRMUMS, Categorical, Integer, Real
from sklearn_surrogates.sampling import latin_hypercube

BOUNDS = {"a": (0.0, 1.0), "b": (2.0, 3.0)}
X, NEW = cube(12), cube(5, seed=1)
Swapped = namedtuple("Swapped", "b a")
FRAMES = [pd.DataFrame, pl.DataFrame]


def frame(kind, table, order="ab"):
    return kind({name: table[:, "ab".index(name)] for name in order})


@pytest.mark.parametrize(
    "x",
    [
        pd.Series({"b": 2.5, "a": 0.25}),
        pl.DataFrame({"b": [2.5], "a": [0.25]}),
        Swapped(2.5, 0.25),
        [Swapped(2.5, 0.25)],
        np.array([(2.5, 0.25)], dtype=[("b", float), ("a", float)]),
    ],
)
def test_tell_reads_by_name(x):
    optimizer = EGO(BOUNDS)
    optimizer.tell(x, 1.0)
    assert optimizer.result().x == {"a": 0.25, "b": 2.5}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("cls", [ss.GradientEnhancedKriging, ss.ActiveSubspace])
def test_gradients_are_read_by_name(cls, kind):
    def fitted(gradients):
        model = cls(random_state=0).fit(frame(kind, X), wave(X), gradients=gradients)
        return (model.transform if cls is ss.ActiveSubspace else model.predict)(frame(kind, NEW))

    assert np.allclose(fitted(frame(kind, wave_gradient(X), "ba")), fitted(wave_gradient(X)))
    with pytest.raises(ValueError, match="by name"):
        fitted(kind({"a": X[:, 0], "misspelt": X[:, 1]}))


def test_told_gradients_are_read_by_name(tmp_path):
    with EGO(BOUNDS, journal=tmp_path / "j") as optimizer:
        optimizer.tell(optimizer.ask(), 1.0, gradients=Swapped(b=7.0, a=5.0))
    assert '"gradients": [[5.0, 7.0]]' in (tmp_path / "j").read_text()


@pytest.mark.parametrize("cls", [ss.ScaledSurrogate, ss.SpaceMapping])
def test_a_cheap_model_gets_its_own_order_of_columns(cls):
    dense = cube(40, seed=2)
    cheap = ss.Kriging().fit(frame(pd.DataFrame, dense, "ba"), wave(dense))
    model = cls(low_fidelity=cheap).fit(frame(pd.DataFrame, X[:5]), wave(X[:5]))
    assert model.predict(frame(pd.DataFrame, NEW)) == pytest.approx(wave(NEW), abs=0.01)


def test_the_cheap_model_of_a_trust_region_gets_its_own_order_of_columns():
    dense = cube(30)
    cheap = ss.Kriging().fit(frame(pd.DataFrame, dense, "ba"), ((dense - [0.3, 0.6]) ** 2).sum(1))
    optimizer = TRMUMS({"a": (0, 1), "b": (0, 1)}, low_fidelity=cheap, random_state=0)
    best = optimizer.run(lambda x: (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2, 5).x
    assert best == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.01)


def test_partial_fit_reads_outputs_by_name():
    Y = np.column_stack([wave(X), 100 + X[:, 0]])
    model = ss.Kriging(noise=0).fit(X[:9], frame(pd.DataFrame, Y[:9]))
    model.partial_fit(X[9:], frame(pd.DataFrame, Y[9:], "ba"))
    assert model.predict(X) == pytest.approx(Y, abs=0.01)


@pytest.mark.parametrize(
    "y",
    [
        np.ma.array([3.0, -9.0], mask=[0, 1]),
        [3.0, pd.NA],
        pd.array([3, None]),
        pl.Series([3, None]),
    ],
)
def test_a_missing_value_is_a_failed_run(y):
    optimizer = EGO([(0, 1)])
    optimizer.tell([[0.1], [0.2]], y)
    assert optimizer.result().fun == 3 and optimizer.result().history["failed"].tolist() == [0, 1]


def test_a_model_refuses_masked_values():
    with pytest.raises(ValueError, match="NaN"):
        ss.Kriging().fit(X, np.ma.masked_greater(wave(X), 2))


def test_the_choice_none_survives_a_frame():
    optimizer = EGO({"coat": Categorical(["zinc", None]), "t": (0, 1)})
    runs = pd.DataFrame({"coat": ["zinc", None], "t": [0.1, 0.2]}).convert_dtypes()
    optimizer.tell(runs, [2.0, 1.0])
    assert optimizer.result().x == {"coat": None, "t": 0.2}


def test_categories_survive_single_precision():
    table = np.column_stack([X[:, 0], np.resize([0.1, 0.7], 12)])
    model = ss.Kriging(categorical_features=[1]).fit(table, X[:, 0] + 10 * table[:, 1])
    assert model.predict(table.astype(np.float32)) == pytest.approx(model.predict(table), abs=1e-4)


def test_a_latin_hypercube_of_named_variables():
    bounds = {"t": Real(1e-3, 1e3, log=True), "n": Integer(1, 6), "m": Categorical(["x", "y"])}
    design = pd.DataFrame(latin_hypercube(6, bounds, 0))
    assert sorted(np.floor(np.log10(design["t"]))) == [-3, -2, -1, 0, 1, 2]
    assert sorted(design["n"]) == [1, 2, 3, 4, 5, 6] and (design["m"] == "x").sum() == 3


@pytest.mark.parametrize("kind", FRAMES)
def test_a_model_refuses_its_columns_in_another_order(kind):
    model = ss.Kriging().fit(frame(kind, X), wave(X))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame(kind, NEW, "ba"))


def test_a_model_reads_a_list_of_dicts_by_name():
    rows = [{"a": a, "kind": kind} for a in (0.0, 0.3, 0.6, 1.0) for kind in ("rod", "tube")]
    y = [2 * row["a"] + (row["kind"] == "tube") for row in rows]
    model = ss.Kriging(categorical_features=["kind"]).fit(rows, y)
    model.partial_fit([{"kind": "rod", "a": 0.8}], [1.6])
    assert model.predict([{"kind": "tube", "a": 0.5}]) == pytest.approx(2, abs=0.01)
    with pytest.raises(ValueError, match="just the names"):
        model.predict([{"kind": "tube", "A": 0.5}])


ROWS = {
    "named_tuples": lambda table: list(table.itertuples(index=False)),
    "series": lambda table: [row for _, row in table.iterrows()],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows_of", ROWS.values(), ids=ROWS)
def test_a_model_reads_a_list_of_named_rows_by_name(rows_of):
    table = pd.DataFrame(X, columns=["a", "b"]).assign(kind=np.resize(["rod", "tube"], len(X)))
    model = ss.PolynomialRegressor(1).fit(table, wave(X))
    for order in (["a", "b", "kind"], ["b", "a", "kind"], ["kind", "b", "a"]):
        assert model.predict(rows_of(table[order])) == pytest.approx(model.predict(table))
    for bad in (table.rename(columns={"a": "A"}), table[["a", "b"]], table.assign(c=1)):
        with pytest.raises(ValueError, match="just the names"):
            model.predict(rows_of(bad))


@pytest.mark.parametrize("rows_of", ROWS.values(), ids=ROWS)
def test_rows_without_the_names_of_the_fit_are_read_by_position(rows_of):
    table = pd.DataFrame(X, columns=["a", "flow rate"])  # no field of a tuple can have that name
    model = ss.PolynomialRegressor(1).fit(table, wave(X))
    assert model.predict(rows_of(table)) == pytest.approx(model.predict(table))
    with pytest.warns(UserWarning, match="feature names"):
        found = model.predict(rows_of(table.set_axis(["u", "v"], axis=1)))
    assert found == pytest.approx(model.predict(table))
