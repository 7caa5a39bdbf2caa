"""A model as source code.

`formulas` states each model's prediction in `expressions`, and `program` gathers them, with the
`inputs` that the user gives. `trial` checks them against the model, `header` describes it, and
`languages` prints the file.
"""

from typing import Any

from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates.io._export.header import header_of
from sklearn_surrogates.io._export.languages import c, python
from sklearn_surrogates.io._export.program import program_of
from sklearn_surrogates.io._export.trial import check_agrees
from sklearn_surrogates.io._ours import check_model
from sklearn_surrogates.io._paths import PathLike, check_target, checked_path, replacing

_LANGUAGES = {".c": c.source, ".py": python.source}
# They take 22 bytes each in the file, and a compiler about 100. Exact Kriging of 4000 rows fits.
_MOST_NUMBERS = 12_000_000


def export(model: Any, path: PathLike) -> None:
    """Write one self-contained file, in C99 or in Python with NumPy, that predicts as `model` does.

    The code takes raw units, and gives the mean and the std. Its header lists the inputs, their
    ranges and categories, and the error of ``leave_one_out``, which for default
    :class:`~sklearn_surrogates.Kriging` takes five fits. :doc:`/export` shows how to call it.

    Parameters
    ----------
    model : estimator
        As in :func:`save`, but for :class:`~sklearn_surrogates.MLSRegressor` and
        :class:`~sklearn_surrogates.SpaceMapping`.
    path : str or path-like
        ``"wing.c"`` defines ``int wing_predict(const double *x, double *mean, double *std)``.
        ``"wing.py"`` defines ``predict(X, return_std=False)`` and ``is_outside(X)``.

    Raises
    ------
    ValueError
        If a part of the model has no formula, such as a callable ``trend``, or if the code's
        tables would hold more than 12 million numbers. No file is touched.

    Warns
    -----
    UserWarning
        If the model's own round-off, or a tie among nearest neighbours, keeps the code from
        agreeing with ``predict`` to 1e-6 of the output's range in the mean and to 2 % in the std.

    Examples
    --------
    >>> import pathlib, runpy, tempfile
    >>> from sklearn_surrogates import PolynomialRegressor, io
    >>> model = PolynomialRegressor(1).fit([[0], [1], [2]], [1, 3, 5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.export(model, path := pathlib.Path(folder, "line.py"))
    ...     runpy.run_path(str(path))["predict"]([[3]]).round(6)
    array([7.])
    """
    target = checked_path(path, "export(model, 'wing.c')")
    if (source := _LANGUAGES.get(target.suffix)) is None:
        raise ValueError(
            f"path must end in .c or .py, which sets the language; got {str(target)!r}. For a "
            "file that loads as a model again, use io.save."
        )
    check_model(model, "export")
    check_target(target)
    program = program_of(model)
    module, n_numbers = python.loaded(program)
    remedy = "Export a model of fewer rows or outputs, or keep this one with io.save."
    check_size("numbers in the tables of the generated code", n_numbers, _MOST_NUMBERS, remedy)
    check_agrees(program, module)
    header = header_of(program)
    with replacing(target) as file:
        file.writelines(text.encode() for text in source(program, header, target.stem))
