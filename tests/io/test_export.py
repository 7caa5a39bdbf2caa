"""The generated code is compiled or imported, called, and compared with `predict`."""

import ast
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from textwrap import dedent
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from _compiled import COMPILER, Library, compile_c, misses, module
from helpers import CORRELATIONS, PAPER, cube, wave, wave_gradient
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_models import BUILT, PICKLED, fitted, frame, lift, quick

import sklearn_surrogates as ss
from sklearn_surrogates import io, optimize
from sklearn_surrogates._gp import FittedGP
from sklearn_surrogates._utils.pipelines import final_step

pytestmark = pytest.mark.filterwarnings("error")
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="no C compiler")
WITHOUT_FORMULA = ("MLS", "mls", "SpaceMapping", "mapped_cheap", "clusters", "quantiles")
EXPORTED = [name for name in [*PICKLED, *BUILT] if not any(p in name for p in WITHOUT_FORMULA)]
# A compiler takes most of the time. These, with the tests below, have every operation and helper.
COMPILED = """
    model_three_fidelities model_hessians model_regimes model_local_scales model_vecchia
    model_uneven_noise model_bounds model_blind_terms model_correlation_cubic_spline
    model_rbf_thin_plate model_svr_kriging model_field_skewed model_text_and_gaps_FieldSurrogate
    SurrogateEnsemble outcome_mixed by_position yeo_johnson functions norms
"""
PAGE = Path(__file__).parents[2] / "doc" / "export.rst"
X = cube(12)


@pytest.fixture
def without_refits(monkeypatch):
    """The header's held-out error would take five fits of each model."""
    for cls in (ss.Kriging, ss.BlindKriging):
        monkeypatch.setattr(cls, "leave_one_out", cls._quick_leave_one_out)


def exported(model, folder, stem="model", flags=("-O0",)):
    """The Python module; and the C library, if there are `flags` and a compiler."""
    io.export(model, folder / f"{stem}.py")
    if not (flags and COMPILER):
        return module(folder / f"{stem}.py"), None
    io.export(model, folder / f"{stem}.c")
    return module(folder / f"{stem}.py"), Library(folder / f"{stem}.c", flags=flags)


def assert_agrees(model, Z, folder, **options):
    python, library = exported(model, folder, **options)
    wanted, found = model.predict(Z, return_std=True), [python["predict"](Z, return_std=True)]
    assert found[0][0].shape == found[0][1].shape == wanted[0].shape
    assert np.array_equal(python["predict"](Z), found[0][0])
    if library:
        is_dicts = isinstance(Z, list) and isinstance(Z[0], dict)
        rows = (
            [[point.get(name, np.nan) for name in python["INPUTS"]] for point in Z]
            if is_dicts
            else Z
        )
        stem = options.get("stem", "model")
        found.append(library.call(stem, x := library.coded(stem, rows)))
        mean, untouched, codes = library.call(stem, x, with_std=False)
        assert np.array_equal(mean, found[1][0]) and (untouched == -7).all()
        assert codes.tolist() == python["is_outside"](Z).tolist()
    for one in found:
        in_mean, in_std = misses(one, wanted, final_step(model)._data.y)
        assert in_mean <= 1e-6 and in_std <= 0.02


def widened(Z, rng):
    """More rows like those of Z, whose floats go half their range beyond it if they may."""
    if isinstance(Z, list):
        return Z
    table = pd.DataFrame(Z).infer_objects().sample(40, replace=True, random_state=0)
    for name in table.select_dtypes(float):
        low, high = table[name].min(), table[name].max()
        if (table[name] % 1).any():
            low, high = (
                (-0.5, 1.5) if 0 <= low <= high <= 1 else (low / 2 ** np.sign(low), 2 * high)
            )
            table[name] = rng.uniform(low, high, 40)
    return table if isinstance(Z, pd.DataFrame) else table.to_numpy()


@pytest.mark.usefixtures("without_refits")
@pytest.mark.parametrize("name", EXPORTED)
def test_the_code_agrees_with_predict(name, rng, tmp_path):
    model, Z = fitted(name)
    assert_agrees(model, widened(Z, rng), tmp_path, flags=["-O0"] * (name in COMPILED.split()))


@st.composite
def random_fits(draw):
    rng, d = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(1, 3))
    model = ss.Kriging(
        draw(st.sampled_from(CORRELATIONS)),
        trend=draw(st.sampled_from(["constant", "linear"])),
        noise=draw(st.sampled_from(["auto", 1e-3])),
        output_warp=draw(st.sampled_from(["auto", None, "log", "reciprocal"])),
        output_bounds=draw(st.sampled_from([None, (1.0, None), (0.5, 30.0)])),
        uncertainty=draw(st.sampled_from(["observation", "latent", "reinterpolation"])),
        n_restarts=0,
    )
    low, span = rng.normal(0, 100, d), 10.0 ** rng.uniform(-3, 3, d)
    U, weights = rng.random((14, d)), rng.normal(0, 3, (d, draw(st.integers(1, 2))))
    y = 1 + np.exp(np.sin(U @ weights) + rng.normal(0, 0.05, (14, 1)))
    return model.fit(low + span * U, y), low + span * rng.uniform(-1, 2, (50, d))


@settings(max_examples=5)
@given(random_fits())
def test_random_fits_agree_in_any_units_and_draw_no_warning_when_optimized(tmp_path_factory, case):
    assert_agrees(*case, tmp_path_factory.mktemp("random"), flags=["-O2"])


def with_missing_levels():
    """The second output has no row of one alloy, and none of one number of ribs."""
    rows = frame(30)
    gaps = (rows["alloy"] == "al") | (rows["ribs"] == 8)
    y = np.c_[lift(rows), np.where(gaps, np.nan, lift(rows) ** 2)]
    return quick(categorical_features=["ribs"]).fit(rows, y), frame(12, seed=1)


def with_untried_choices():
    bounds = {
        "kind": optimize.Categorical(["a", None, (1, 2), 7.5, "e"]),
        "n": optimize.Integer(1, 3, when={"kind": ["a", 7.5]}),
        "w": optimize.Real(1, 9, log=True, when={"n": 2}),
        "x": (0, 1),
    }
    told = [{"kind": "a", "n": 1}, {"kind": "a", "n": 2, "w": 2.0}, {"kind": 7.5, "n": 2, "w": 5.0}]
    told = [p | {"x": k / 5} for k, p in enumerate([*told, {"kind": None}, {"kind": "a", "n": 3}])]
    (study := optimize.EGO(bounds, random_state=0)).tell(told, [1.0, 2.0, 4.0, 0.5, 3.0])
    more = [{"kind": "e", "x": 0.3}, {"kind": (1, 2), "n": 2, "w": 8.0, "x": 2.0}]
    return study.result().surrogate, [p | {"x": p["x"] + 0.1} for p in told] + more


def with_derivatives():
    y, slopes = np.exp(2 * wave(X)), 2 * np.exp(2 * wave(X))[:, None] * wave_gradient(X)
    return ss.GradientEnhancedKriging(noise=1e-4, output_warp="log").fit(X, y, slopes), cube(
        9, seed=1
    ) * 2


def with_parts_of_both_kinds():
    """A lone node has an estimator of its own, and the nodes after it share kernels."""
    Y = np.sin(X @ [[1, 2, 3], [3, 1, 2]])
    Y[0, 0] = np.nan
    return ss.FieldSurrogate().fit(X, Y), 2 * X


EDGES = {
    "field_parts": with_parts_of_both_kinds,
    "missing_levels": with_missing_levels,
    "untried_choices": with_untried_choices,
    "derivatives": with_derivatives,
    "one_row": lambda: (ss.RBFRegressor().fit(X[:1], [2.0]), X),
    "zero_output": lambda: (quick().fit(X, np.c_[wave(X), 0 * X[:, 0]]), 3 * X),
    "constant_field": lambda: (ss.FieldSurrogate().fit(X, np.ones((12, 3))), 3 * X),
    "swept_field": lambda: (
        ss.FieldSurrogate().fit(
            S := np.c_[np.arange(12) % 3, X[:, 1]], np.sin(S @ [[1, 2], [3, 1]])
        ),
        2 * X,
    ),
    "far_away": lambda: (quick().fit(X, wave(X)), 1e30 * (X - 0.5)),
}


@pytest.mark.usefixtures("without_refits")
@pytest.mark.parametrize("name", EDGES)
def test_awkward_models_agree(name, tmp_path):
    assert_agrees(*EDGES[name](), tmp_path)


@needs_compiler
class TestC:
    def test_it_tells_what_lies_outside_and_what_is_no_point(self, tmp_path):
        library, rows = exported(fitted("by_name")[0], tmp_path)[1], frame()
        inside = np.array(library.coded("model", rows))
        assert not library.call("model", inside)[2].any()

        def at(j, value):
            found = library.call("model", [np.where(np.arange(5) == j, value, inside[0])])
            return found[2][0], np.isnan(found[:2]).all(), np.isfinite(found[:2]).all()

        for j, name in [(0, "span"), (2, "rate"), (4, "twist")]:
            assert (
                at(j, rows[name].min() - 1e-7) == at(j, rows[name].max() + 1e-7) == (1, False, True)
            )
        for j, value in [(0, np.nan), (4, np.inf), (2, -1), (1, 3), (1, -1), (3, 0.5)]:
            assert at(j, value) == (1, True, False)

    def test_a_level_without_rows_and_a_far_projection_are_outside(self, tmp_path):
        library = exported(fitted("one_hot_alone")[0], tmp_path)[1]
        assert "3 = 'steel' (no row has it)" in library.headers["model"]
        assert library.call("model", [[2, 0], [3, 0]])[2].tolist() == [0, 1]
        library = exported(fitted("pca")[0], tmp_path, "projected")[1]
        assert library.call("projected", [[10, 1, -1], [99, 1, -1]])[2].tolist() == [0, 1]

    @pytest.mark.usefixtures("without_refits")
    def test_two_models_link_together_keep_no_state_and_allocate_nothing(self, tmp_path):
        paths = [tmp_path / "2d wing.c", tmp_path / "tail-fin.c"]
        for path, name in zip(paths, ["model_regimes", "model_vecchia"]):
            io.export(fitted(name)[0], path)
            code = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
            assert not re.search(r"alloc|static (?!const|void|double \w+\()", code)
            assert re.findall("#.*", code) == ["#include <math.h>", "#include <stddef.h>"]
        library, Z = Library(*paths, flags=["-O0", "-Wvla"]), cube(40, seed=2)
        assert library.library.model_2d_wing_predict and library.library.tail_fin_predict
        with ThreadPoolExecutor(4) as threads:
            found = list(threads.map(lambda _: library.call("2d wing", Z)[1], range(8)))
        assert (np.array(found) == library.call("2d wing", Z)[1]).all()

    def test_a_long_field_takes_little_stack(self, tmp_path):
        model = ss.FieldSurrogate(ss.PolynomialRegressor(2), 2)
        io.export(model.fit(X, np.outer(wave(X), np.arange(2000))), path := tmp_path / "field.c")
        compile_c("-Wframe-larger-than=2000", "-c", path, "-o", tmp_path / "field.o")
        assert "over all: held-out RMS error" in path.read_text()

    def test_the_calls_of_the_manual_print_what_predict_gives(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        pattern = r"^\.\. code-block:: (\w+)\n((?:\n|   .*\n)+)"
        blocks = re.findall(pattern, PAGE.read_text("utf-8"), re.MULTILINE)
        code = {language: dedent(text) for language, text in reversed(blocks)}
        exec(code["python"].replace("Kriging()", "Kriging('matern52', n_restarts=0)"), names := {})
        io.export(names["model"], "wing.c")
        Path("main.c").write_text(code["c"])
        compile_c("main.c", "wing.c", "-o", "main")
        programs = ["./main"]
        if shutil.which("gfortran"):
            Path("main.f90").write_text(code["fortran"])
            subprocess.run(["gfortran", "-std=c99", "-c", "wing.c"], check=True)
            subprocess.run(["gfortran", "-std=f2008", "main.f90", "wing.o"], check=True)
            programs.append("./a.out")
        point = {"span": 10.0, "sweep": 25.0, "alloy": "titanium"}
        for program in programs:
            printed = list(map(float, subprocess.check_output(program).split()))
            assert printed == pytest.approx(np.ravel(names["model"].predict(point, True)), rel=1e-4)


class ArrowTable:
    """As in pyarrow, `columns` holds the values and not the names."""

    def __init__(self, table):
        self.table, self.column_names = table, list(table)
        self.columns = list(table.to_numpy().T)

    def __getitem__(self, name):
        return self.table[name].to_numpy()

    def __array__(self, dtype=None, copy=None):
        return self.table.to_numpy(dtype)


NAMED = {
    "arrow": ArrowTable,
    "named_tuples": lambda table: list(table.itertuples(index=False)),
    "list_of_series": lambda table: [table.iloc[0]],
    "series": lambda table: table.iloc[0],
    "structured": lambda table: table.to_records(index=False),
    "mapping": lambda table: MappingProxyType(table.to_dict("list")),
}


def pump(folder, labels=("open", "closed", "vortex")):
    """A model, its exported `predict`, and its rows."""
    rows = pd.DataFrame({"rpm": 3000 * X[:, 0], "flow": X[:, 1], "kind": list(labels) * 4})
    model = ss.PolynomialRegressor(1).fit(rows, wave(X))
    return model, exported(model, folder, flags=())[0]["predict"], rows


class TestPython:
    def test_it_imports_numpy_alone(self, tmp_path):
        io.export(fitted("by_name")[0], path := tmp_path / "model.py")
        nodes = ast.walk(ast.parse(path.read_text()))
        imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
        assert list(map(ast.unparse, imports)) == ["import numpy as np"]

    def test_it_reads_names_labels_and_indices(self, tmp_path, monkeypatch):
        monkeypatch.setattr(io._export.python, "_BATCH_NUMBERS", 1000)  # so that there are several
        model, Z = fitted("numeric_labels")
        io.export(model, path := tmp_path / "model.py")
        predict, wanted = module(path)["predict"], model.predict(Z)
        indexed = Z.assign(alloy=Z["alloy"].map({"al": 0, "mg": 1, "ti": 2})).to_numpy(float)
        for given_as in (Z[Z.columns[::-1]], Z.to_dict("list"), Z.to_dict("records"), indexed):
            assert predict(given_as) == pytest.approx(wanted)
        assert predict(Z.iloc[0].to_dict()) == pytest.approx(wanted[:1])
        assert predict(indexed[:0]).shape == (0,)
        # The ribs are 2, 4 or 8, so 1 must not pass for an index.
        for bad in (Z.assign(alloy="lead"), Z.assign(ribs=1), Z.assign(span=np.nan)):
            with pytest.raises(ValueError, match="Row 0 of X"):
                predict(bad)
        with pytest.raises(ValueError, match="Row 0 of X"):
            predict(np.ma.masked_equal(indexed, indexed[0, 0]))
        with pytest.raises(ValueError, match=r"X lacks \['rate'\]"):
            predict(Z.drop(columns="rate"))
        with pytest.raises(ValueError, match=r"shape \(k, 5\)"):
            predict(indexed[0])

    @pytest.mark.parametrize("form", NAMED)
    def test_whatever_has_names_is_read_by_name(self, form, tmp_path):
        model, predict, rows = pump(tmp_path)
        swapped = NAMED[form](rows[["flow", "rpm", "kind"]][:1])
        assert predict(swapped) == pytest.approx(model.predict(rows[:1]))
        with pytest.raises(ValueError, match=r"X lacks \['rpm'\]"):
            predict(NAMED[form](rows.rename(columns={"rpm": "speed"})))

    @pytest.mark.parametrize("declared", [None, ["vortex", "spare", "open", "closed"]])
    def test_the_order_of_the_rows_changes_no_index(self, declared, tmp_path):
        rows = pump(tmp_path)[2]
        if declared:
            rows["kind"] = pd.Categorical(rows["kind"], declared)
        labels = declared or ["closed", "open", "vortex"]
        for order in (slice(None), slice(None, None, -1)):
            model = ss.PolynomialRegressor(1).fit(rows[order], wave(X)[order])
            io.save(model, path := tmp_path / "pump.zip")
            python = exported(io.load(path), tmp_path, flags=())[0]
            assert python["CATEGORIES"] == {2: labels}
            x = [[1000, 0.5, k] for k in range(len(labels))]
            with pytest.warns(UserWarning, match="'spare'") if declared else nullcontext():
                wanted = model.predict(
                    {"rpm": [1000] * len(x), "flow": [0.5] * len(x), "kind": labels}
                )
            assert python["predict"](x) == pytest.approx(wanted)
            assert python["is_outside"](x).tolist() == [label == "spare" for label in labels]

    def test_a_number_that_may_be_a_label_or_an_index_is_refused(self, tmp_path):
        model, predict, rows = pump(tmp_path, ["3", "2", "1"])
        assert predict(rows) == pytest.approx(model.predict(rows))
        for number in (1, 1.0, 0):
            with pytest.raises(ValueError, match="Row 0 of X"):
                predict(rows.assign(kind=number))

    @pytest.mark.parametrize("labels", [["0", "1", "2"], ["304", "316L", "6061"]])
    def test_digits_that_spell_no_other_index_leave_indices_open(self, labels, tmp_path):
        model, predict, rows = pump(tmp_path, labels)
        assert predict(rows.assign(kind=[0, 1, 2] * 4)) == pytest.approx(model.predict(rows))

    @pytest.mark.parametrize("missing", [None, np.nan])
    def test_a_missing_value_is_not_the_label_that_spells_it(self, missing, tmp_path):
        with pytest.raises(ValueError, match="Row 0 of X"):
            pump(tmp_path, ["None", "nan", "zinc"])[1]([[1000, 0.5, missing]])

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"kind": "Open"}, r"Row 1 of X has 'Open' for 'kind'. Give one of \['closed', 'op"),
            ({"kind": 3}, "Row 1 of X has 3 for 'kind'. Give one of"),
            ({"kind": pd.NA}, "Row 1 of X has None for 'kind'. Give one of"),
            ({"flow": "fast"}, "Row 1 of X has 'fast' for 'flow'. Give a finite number"),
            ({"flow": 1j}, "Row 1 of X has 1j for 'flow'. Give a finite number"),
            ({"flow": np.inf}, "Row 1 of X has inf for 'flow'. Give a finite number"),
            ({"flow": pd.NA}, "Row 1 of X has None for 'flow'. Give a finite number"),
        ],
    )
    def test_a_bad_value_is_named_as_it_was_given(self, change, message, tmp_path):
        point = {"rpm": 1000, "flow": 0.5, "kind": "open"}
        with pytest.raises(ValueError, match=message):
            pump(tmp_path)[1]([point, point | change])

    @pytest.mark.parametrize("flow", [[1, 2, 3], np.ones((2, 2))])
    def test_unequal_columns_are_named(self, flow, tmp_path):
        with pytest.raises(ValueError, match=r"equal columns; got the shapes .*'rpm': \(2,\)"):
            pump(tmp_path)[1]({"rpm": [1, 2], "flow": flow, "kind": "open"})

    def test_an_absent_variable_may_be_pandas_na(self, tmp_path):
        model, points = with_untried_choices()
        predict = exported(model, tmp_path, flags=())[0]["predict"]
        table = pd.DataFrame(points[:3]).convert_dtypes()
        assert predict(table) == pytest.approx(model.predict(points[:3]))
        # The absent ones are not to blame.
        with pytest.raises(ValueError, match="has nan for 'x'"):
            predict({"kind": "e", "x": np.nan})
        with pytest.raises(ValueError, match=r"Row 0 of X is \['a', 2, -1, 0.5\]"):
            predict({"kind": "a", "n": 2, "w": -1, "x": 0.5})


def test_the_header_has_the_inputs_and_the_held_out_error(tmp_path):
    rows, y = frame(), lift(frame()).rename("lift")
    model = ss.Kriging("matern52", input_warp=None, outliers=True, random_state=0).fit(rows, y)
    io.export(model, path := tmp_path / "model.py")
    header, error = module(path)["__doc__"], np.sqrt(np.mean((model.leave_one_out()[0] - y) ** 2))
    assert f"x[2]  'rate': from {rows['rate'].min():.7g} to {rows['rate'].max():.7g}\n" in header
    assert re.search(r"x\[1\]  'alloy': a category\s+0 = 'al'\s+1 = 'mg'\s+2 = 'ti'\n", header)
    assert f"mean[0]  'lift': held-out RMS error {error:.3g}, or " in header


@pytest.mark.usefixtures("without_refits")
@pytest.mark.parametrize(
    ("name", "rows"),
    [("model_outliers", np.arange(30) != 7), ("CoKriging", np.arange(14) % 3 == 0)],
)
def test_the_held_out_error_leaves_out_outliers_and_cheap_rows(name, rows, tmp_path):
    io.export(model := fitted(name)[0], path := tmp_path / "model.c")
    residuals = (model.leave_one_out()[0] - model._data.y[:, 0])[rows]
    assert f"held-out RMS error {np.sqrt(np.mean(residuals**2)):.3g}," in path.read_text()


PIECES = [
    "*/",
    "/*",
    "??/",
    "\\",
    "\n",
    "\r",
    '"""',
    "'",
    "@name",
    "{x}",
    "\0",
    "\u202e",
    "σ",
    "*",
    "/",
    "?",
]
NAMES = st.lists(st.sampled_from([*PIECES, "\n#error\n", "raise"]), min_size=1, max_size=6).map(
    "".join
)


@settings(max_examples=4)
@given(st.lists(NAMES, min_size=4, max_size=4, unique=True))
def test_names_stay_text(tmp_path_factory, names):
    names[0] = "".join(PIECES) + names[0]
    labels = pd.Categorical(names[2:] * 6)
    rows = pd.DataFrame({names[0]: X[:, 0], names[1]: labels})
    model = ss.PolynomialRegressor(1).fit(rows, pd.Series(wave(X), name=names[0]))
    python, library = exported(model, tmp_path_factory.mktemp("names"))
    assert python["INPUTS"] == names[:2] and python["CATEGORIES"] == {1: sorted(names[2:])}
    assert python["predict"](rows) == pytest.approx(model.predict(rows))
    if library:
        assert list(map(ast.literal_eval, library.labels("model")[1])) == names[2:]


class Sly:
    def __repr__(self):
        return "*\\\n/ error \r"


@needs_compiler
def test_a_choice_of_any_class_stays_text(tmp_path):
    study = optimize.EGO({"kind": optimize.Categorical([sly := Sly(), 2])}, surrogate=quick())
    study.tell([{"kind": sly}, {"kind": 2}], [1.0, 3.0])
    python, library = exported(study.result().surrogate, tmp_path)
    assert python["predict"]([[sly], [2]]) == pytest.approx([1, 3], abs=0.01)
    assert library.call("model", [[0], [1]])[0].ravel() == pytest.approx([1, 3], abs=0.01)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("model_mls_fixed", "model, which is of type MLSRegressor. Fit Kriging"),
        ("mapped_cheap", "model, which is of type SpaceMapping. Fit Kriging"),
        ("quantiles", r"model\['quantiletransformer'\], .* Leave it out"),
    ],
)
def test_what_only_a_model_file_holds_is_refused(name, message, tmp_path):
    with pytest.raises(ValueError, match=f"Cannot export {message}.*io.save"):
        io.export(fitted(name)[0], tmp_path / "model.c")
    assert not list(tmp_path.iterdir())


def test_a_category_that_only_a_member_knows_is_refused(tmp_path):
    rows = np.c_[X[:, 0], np.arange(12) % 2]
    model = ss.FieldSurrogate(quick(categorical_features=[1]), 1).fit(rows, X)
    with pytest.raises(ValueError, match=r"model\.estimator, which takes as a category"):
        io.export(model, tmp_path / "model.c")


def test_another_suffix_and_too_many_numbers_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="must end in .c or .py"):
        io.export(fitted("by_name")[0], tmp_path / "model.f90")
    monkeypatch.setattr(io._export, "_MOST_NUMBERS", 300)
    with pytest.raises(ValueError, match="above the limit of 300"):
        io.export(fitted("by_name")[0], tmp_path / "model.c")


@pytest.mark.parametrize(
    ("moment", "method", "factor"), [("mean", "output", 1 + 1e-5), ("std", "output_std", 1.05)]
)
def test_a_model_that_the_formulas_miss_is_refused(moment, method, factor, tmp_path, monkeypatch):
    usual = getattr(FittedGP, method)
    monkeypatch.setattr(FittedGP, method, lambda *arguments: factor * usual(*arguments))
    with pytest.raises(ValueError, match=f"predicts a {moment} that the generated code misses"):
        io.export(fitted("by_name")[0], tmp_path / "model.c")
    assert not list(tmp_path.iterdir())


def test_a_model_that_is_ruled_by_round_off_draws_a_warning(tmp_path, rng):
    model = ss.Kriging(**PAPER, optimizer=None, length_scale=3.0)
    with pytest.warns(UserWarning, match="misses predict by .* round-off"):
        io.export(model.fit(rng.random((40, 2)), rng.normal(size=40)), tmp_path / "model.c")


def test_replicates_that_tie_as_neighbours_draw_a_warning(tmp_path, rng):
    rows = cube(30).repeat(3, axis=0)
    model = ss.Kriging("exponential", n_restarts=0, approximation="vecchia", random_state=0)
    model.fit(rows, np.sin(9 * rows[:, 0]) + rng.normal(0, 0.1, 90))
    with pytest.warns(UserWarning, match="ties among nearest neighbours"):
        io.export(model, tmp_path / "model.c")
