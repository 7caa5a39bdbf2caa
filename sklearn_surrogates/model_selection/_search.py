"""A search for hyperparameters, led by a surrogate of the cross-validated score."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn import get_config
from sklearn.model_selection import RandomizedSearchCV
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.model_selection._parameters import ParameterSpace
from sklearn_surrogates.model_selection._trials import Trials
from sklearn_surrogates.optimize import EGO

# The initial design has this many candidates more than variables, within these limits. A short
# search gains more from its later steps than from a larger design.
_SPARE, _LEAST_INITIAL, _MOST_INITIAL = 3, 5, 10


@contextmanager
def _task(parent: Any, search: SurrogateSearchCV, name: str, **options: Any) -> Iterator[Any]:
    """The context of a subtask for scikit-learn's callbacks; None in a version without them."""
    if parent is None:
        yield None
        return
    context = parent.subcontext(task_name=name, **options)
    context.call_on_fit_task_begin(estimator=search)
    yield context
    context.call_on_fit_task_end(estimator=search)


class SurrogateSearchCV(Versioned, RandomizedSearchCV):
    """A search for hyperparameters that learns from each score where to look next.

    It takes the place of :class:`~sklearn.model_selection.RandomizedSearchCV`, whose arguments,
    attributes and methods it has. After a small space-filling design, each candidate maximizes the
    expected improvement of a Kriging model of the mean test score. All candidates are scored on
    the same splits, and none is tried twice.

    Parameters
    ----------
    estimator : estimator
        It is cloned for each fit.
    param_distributions : dict, or list of dicts
        For each parameter's name, a SciPy distribution or another object with ``rvs``; a list of
        any values; or a :class:`~sklearn_surrogates.optimize.Real`,
        :class:`~sklearn_surrogates.optimize.Integer`,
        :class:`~sklearn_surrogates.optimize.Ordinal` or
        :class:`~sklearn_surrogates.optimize.Categorical`. One with ``when`` is set only in the
        candidates that meet its condition. Of several dicts, each candidate takes one.
    n_iter : int, default=30
        How many candidates to try. A space that has fewer is tried in full, with a warning.
    scoring : str, callable, list, tuple or dict, default=None
        One scorer or several. Of several, the search follows the one that ``refit`` names, or else
        the first.
    n_jobs : int, default=None
        How many fits run at a time. If that is more than the splits, candidates are chosen in
        batches of ``ceil(n_jobs / n_splits)``, so they then depend on it.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate to all the data; or the scorer that says which is best; or
        a function of ``cv_results_`` that returns its index.
    cv : int, splitter or iterable of splits, default=None
        By default 5 folds, stratified for a classifier. It is asked for its splits once.
    verbose : int, default=0
        How much scikit-learn prints about each batch and each fit.
    pre_dispatch : int or str, default="2*n_jobs"
        How many fits are handed to the workers ahead of time.
    random_state : int, RandomState or None, default=None
        Seed of the search.
    error_score : "raise" or float, default=nan
        The score of a fit that fails. Its candidate keeps its row, and the search learns to avoid
        that region. If every fit of the whole search fails, ``fit`` raises.
    return_train_score : bool, default=False
        Whether ``cv_results_`` has the training scores too.

    Attributes
    ----------
    cv_results_ : dict of arrays of shape (n_candidates,)
        A row for each candidate, in the order in which they were tried.
    best_estimator_, best_params_, best_score_, best_index_
        The best candidate. These, and ``scorer_``, ``n_splits_``, ``refit_time_``,
        ``multimetric_``, ``classes_``, ``n_features_in_`` and ``feature_names_in_``, are as in
        :class:`~sklearn.model_selection.RandomizedSearchCV`.

    References
    ----------
    Snoek, Larochelle and Adams, "Practical Bayesian optimization of machine learning algorithms".

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from sklearn_surrogates.model_selection import SurrogateSearchCV
    >>> space = {"C": loguniform(1e-3, 1e3), "gamma": loguniform(1e-4, 10)}
    >>> search = SurrogateSearchCV(SVC(), space, n_iter=10, cv=3, random_state=0)
    >>> print(search.fit(*load_iris(return_X_y=True)).best_score_ > 0.95)
    True
    """

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any,
        *,
        n_iter: int = 30,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[[Plain], int] = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: int | np.random.RandomState | None = None,
        error_score: float | str = np.nan,
        return_train_score: bool = False,
    ) -> None:
        super().__init__(
            estimator,
            param_distributions,
            n_iter=n_iter,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            random_state=random_state,
            error_score=error_score,
            return_train_score=return_train_score,
        )

    def _run_search(
        self, evaluate_candidates: Callable[..., Plain], *, callback_ctx: Any = None
    ) -> None:
        rng = check_random_state(self.random_state)
        space = ParameterSpace(self.param_distributions, self.n_iter, rng)
        if (n := int(min(self.n_iter, space.size))) < self.n_iter:
            warnings.warn(
                f"The total space of parameters {n} is smaller than n_iter={self.n_iter}. Each "
                "candidate is tried once.",
                UserWarning,
                stacklevel=2,
            )
        trials = Trials(evaluate_candidates, self.cv, self.refit, self.error_score)
        with _task(callback_ctx, self, "search", max_subtasks=None) as search:

            def scores(points: list[Plain]) -> Array:
                # The fits of a batch have no order, and their number is not known at first.
                options = {"max_subtasks": None, "sequential_subtasks": False}
                with _task(search, self, "batch", **options) as batch:
                    return trials.scores([*map(space.candidate, points)], batch)

            if n == space.size:
                scores(space.every_point())
            else:
                generator = np.random.default_rng(rng.randint(2**31 - 1))
                n_initial = min(n, max(_LEAST_INITIAL, min(space.n_free + _SPARE, _MOST_INITIAL)))
                study = EGO(
                    space.bounds, maximize=True, n_initial=n_initial, random_state=generator
                )
                points = space.design(n_initial, generator)
                study.tell(points, scores(points))
                batch_size = math.ceil(effective_n_jobs(self.n_jobs) / trials.n_splits)
                while n_left := n - len(trials.candidates):
                    points = study.ask(min(batch_size, n_left))
                    study.tell(points, scores(points))
        trials.finish()

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.target_tags.multi_output = inner.target_tags.multi_output
        tags.input_tags.sparse = inner.input_tags.sparse
        return tags

    def _inherited_predict(self) -> Any:
        """It is missing without refit, or if the estimator cannot predict."""
        return super().predict

    @available_if(_inherited_predict)
    def predict(self, X: Any, **params: Any) -> Any:
        """Predict with the best estimator.

        Parameters
        ----------
        X : array-like of shape (n, d)
            As the estimator takes it.
        **params
            Passed on, such as ``return_std=True``. With metadata routing, the estimator must have
            requested any other.

        Returns
        -------
        prediction : ndarray of shape (n,) or (n, m), or a tuple
            What ``best_estimator_.predict`` returns.
        """
        if not params:
            return super().predict(X)
        check_is_fitted(self)
        if get_config()["enable_metadata_routing"] and params.keys() != {"return_std"}:
            params = process_routing(self, "predict", **params)["estimator"]["predict"]
        return self.best_estimator_.predict(X, **params)

    def get_metadata_routing(self) -> MetadataRouter:
        """The routes of ``RandomizedSearchCV``, and one from ``predict`` to the estimator's."""
        routes = MethodMapping().add(caller="fit", callee="fit")
        routes.add(caller="predict", callee="predict")
        return super().get_metadata_routing().add(estimator=self.estimator, method_mapping=routes)
