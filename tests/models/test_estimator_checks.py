import numpy as np
import pytest
import sklearn
from helpers import REGRESSORS, cube, seeded, wave, wave_gradient
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_surrogates as ss
from sklearn_surrogates.model_selection import HighFidelityKFold

X = cube(15)
PER_SAMPLE = [
    (ss.Kriging, "noise_variance", np.linspace(0.1, 0.5, 15)),
    (ss.GradientEnhancedKriging, "gradients", wave_gradient(X)),
    (ss.GradientEnhancedKriging, "hessians", np.zeros((15, 2, 2))),
    (ss.MLSRegressor, "gradients", wave_gradient(X)),
    (ss.CoKriging, "fidelity", np.arange(15) % 2),
    (ss.ScaledSurrogate, "fidelity", np.arange(15) % 2),
    (ss.SurrogateEnsemble, "noise_variance", np.linspace(0.1, 0.5, 15)),
]


@parametrize_with_checks([cls() for cls in [*REGRESSORS, ss.ActiveSubspace]])
def test_scikit_learn_accepts(estimator, check, monkeypatch):
    # Several checks tune each model on 200 rows by 10 inputs, many times over, to test containers
    # and dtypes. A corner of the same data does that as well.
    points, y = estimator_checks._regression_dataset()
    columns = np.argsort(-np.abs(y @ points))[:3]
    monkeypatch.setattr(estimator_checks, "REGRESSION_DATASET", (points[:30, columns], y[:30]))
    check(estimator)


@pytest.mark.parametrize("cls", REGRESSORS)
def test_scikit_learns_score_is_reached_on_its_whole_table(cls):
    points, y = estimator_checks._regression_dataset()
    assert seeded(cls).fit(points, y).score(points, y) > 0.5


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cls", REGRESSORS)
def test_std_passes_through_a_pipeline(cls, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), seeded(cls)).fit(X, wave(X))
        mean, std = pipeline.predict(X + 0.01, return_std=True)
    assert mean == pytest.approx(wave(X + 0.01), abs=0.2)
    assert std.shape == mean.shape


@pytest.mark.parametrize(("cls", "name", "values"), PER_SAMPLE)
def test_per_sample_arguments_are_sliced_and_delivered(cls, name, values):
    y, train, test = wave(X), np.arange(3, 15), np.arange(3)
    expected = seeded(cls).fit(X[train], y[train], **{name: values[train]}).score(X[test], y[test])
    assert expected != seeded(cls).fit(X[train], y[train]).score(X[test], y[test])
    pipeline = make_pipeline(FunctionTransformer(), seeded(cls))
    for routing in (False, True):
        params = {name if routing else f"{pipeline.steps[-1][0]}__{name}": values}
        with sklearn.config_context(enable_metadata_routing=routing):
            scores = cross_validate(pipeline, X, y, cv=[(train, test)], params=params)
            search = GridSearchCV(pipeline, {}, cv=[(train, test)]).fit(X, y, **params)
        assert scores["test_score"][0] == search.best_score_ == expected


@pytest.mark.parametrize(("cls", "name", "values"), PER_SAMPLE)
def test_per_sample_argument_of_the_wrong_shape(cls, name, values):
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        cls().fit(X, wave(X), **{name: values[:-1]})


@pytest.mark.parametrize("routing", [False, True])
def test_high_fidelity_folds_score_the_truth_only(routing):
    points, fidelity = np.r_[cube(25), cube(9, seed=1)], np.repeat([0, 1], [25, 9])
    y = wave(points) + 5 * fidelity
    params = {"fidelity": fidelity}
    where = (
        {"params": params | {"groups": fidelity}}
        if routing
        else {"params": params, "groups": fidelity}
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        scores = cross_validate(
            ss.CoKriging(), points, y, cv=HighFidelityKFold(3), return_indices=True, **where
        )
    assert sorted(np.concatenate(scores["indices"]["test"])) == list(range(25, 34))
    assert all(set(range(25)) <= set(train) for train in scores["indices"]["train"])
    assert scores["test_score"].min() > 0.99


def test_high_fidelity_folds_need_groups():
    with pytest.raises(ValueError, match="groups="):
        next(HighFidelityKFold().split(X))
    with pytest.raises(ValueError, match="fewer splits"):
        next(HighFidelityKFold().split(X, groups=np.arange(15)))
