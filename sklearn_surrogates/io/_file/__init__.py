"""The model file. doc/model_file.rst describes its format.

`writer` turns a model into JSON and arrays, and `reader` turns those back, with `foreign` for the
classes of scikit-learn and `consistency` for what must hold. `archive` is the file around them.
"""

import json
from typing import Any

from sklearn_surrogates.io._file import archive
from sklearn_surrogates.io._file.reader import model_of
from sklearn_surrogates.io._file.writer import contents_of
from sklearn_surrogates.io._ours import check_model
from sklearn_surrogates.io._paths import PathLike, check_target, checked_path, replacing

# Those that `export` writes.
_SOURCE_SUFFIXES = (".c", ".py")


def save(model: Any, path: PathLike) -> None:
    """Write a fitted model to a file of JSON and plain arrays, which every later release loads.

    The file is replaced whole or not at all. It holds the training data, as the model does.

    Parameters
    ----------
    model : estimator
        A fitted model of this library, the ``surrogate`` of a study's result, or a Pipeline of
        scikit-learn's scalers and encoders before such a model. :doc:`/export` lists them.
    path : str or path-like
        The file, by custom with the suffix ``.surrogate``. ``.c`` and ``.py`` are refused.

    Raises
    ------
    ValueError
        If a part of the model is code, such as a callable ``trend``. No file is touched.

    See Also
    --------
    load : Reads the file.
    export : Writes code that predicts without this library.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_surrogates import PolynomialRegressor, io
    >>> model = PolynomialRegressor(1).fit([[0], [1], [2]], [1, 3, 5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.save(model, path := pathlib.Path(folder, "line.surrogate"))
    ...     path.exists()
    True
    """
    target = checked_path(path, "save(model, 'wing.surrogate')")
    if target.suffix in _SOURCE_SUFFIXES:
        raise ValueError(
            f"{str(target)!r} has the suffix of source code, but save writes an archive. End the "
            "name in .surrogate, or use io.export for code."
        )
    check_model(model, "save")
    check_target(target)
    contents = contents_of(model)
    try:
        # Found out now, and not by whoever opens the file in ten years.
        model_of(contents._replace(objects=json.loads(json.dumps(contents.objects))))
    except archive.Unreadable as error:
        raise ValueError(
            f"Cannot save model, since the file would not load: {error}. Fit the model again, or "
            "use pickle."
        ) from error
    with replacing(target) as file:
        archive.write(file, contents)


def load(path: PathLike) -> Any:
    """Read a model that :func:`save` wrote. It runs no code from the file, and does not refit.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    model : estimator
        With the predictions, intervals, gradients, names and ``partial_fit`` of the saved one.

    Raises
    ------
    ValueError
        If the file is anything but a whole model file of this release or an earlier one.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_surrogates import PolynomialRegressor, io
    >>> model = PolynomialRegressor(1).fit([[0], [1], [2]], [1, 3, 5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.save(model, path := pathlib.Path(folder, "line.surrogate"))
    ...     io.load(path).predict([[3]]).round(6)
    array([7.])
    """
    source = checked_path(path, "load('wing.surrogate')")
    if source.exists() and not source.is_file():
        raise ValueError(f"{str(source)!r} is a folder or a device. Give the name of a model file.")
    with source.open("rb") as file:
        try:
            return model_of(archive.read(file))
        except archive.Unreadable as error:
            raise ValueError(f"Cannot load {str(source)!r}: {error}. {error.remedy}") from error
