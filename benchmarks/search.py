"""SurrogateSearchCV against random search and Optuna's TPE, on scikit-learn's bundled data.

For each task and seed, the three search the same space on the same three folds. The mark is the
best score among 60 random candidates. It needs Optuna, and about seven minutes.
"""

import argparse
import time
import warnings

import numpy as np
from _tools import heading, row
from scipy import stats
from sklearn import datasets
from sklearn.base import clone, is_classifier
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import KFold, RandomizedSearchCV, StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import scale
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_surrogates.model_selection import SurrogateSearchCV
from sklearn_surrogates.optimize import Integer, Real

N_RANDOM, N_TRIALS, N_ROWS = 60, 30, 300


def log(low, high):
    return Real(low, high, log=True)


# name: (data, estimator, scoring, space)
TASKS = {
    "SVC, digits": (
        "digits",
        SVC(),
        "accuracy",
        {"C": log(1e-2, 1e3), "gamma": log(1e-5, 1)},
    ),
    "SVR, diabetes": (
        "diabetes",
        SVR(max_iter=20_000),
        "r2",
        {"C": log(1e-2, 1e2), "gamma": log(1e-4, 10), "epsilon": log(1e-3, 1)},
    ),
    "tree, diabetes": (
        "diabetes",
        DecisionTreeRegressor(random_state=0),
        "r2",
        {
            "max_depth": Integer(1, 12),
            "min_samples_leaf": Integer(1, 60, log=True),
            "max_features": Real(0.1, 1),
            "ccp_alpha": log(1e-5, 0.1),
        },
    ),
    "SGD, cancer": (
        "breast_cancer",
        SGDClassifier(penalty="elasticnet", max_iter=30, tol=None, random_state=0),
        "roc_auc",
        {
            "alpha": log(1e-6, 1),
            "l1_ratio": Real(0, 1),
            "eta0": log(1e-4, 1),
            "loss": ["hinge", "log_loss", "modified_huber"],
            "learning_rate": ["constant", "invscaling"],
        },
    ),
    "PCA and k-NN, digits": (
        "digits",
        Pipeline([("pca", PCA(random_state=0)), ("knn", KNeighborsClassifier(algorithm="brute"))]),
        "accuracy",
        {
            "pca__n_components": Integer(2, 60),
            "pca__whiten": [False, True],
            "knn__n_neighbors": Integer(1, 50, log=True),
            "knn__weights": ["uniform", "distance"],
        },
    ),
    # No setting of the search was chosen on the tasks below.
    "kernel ridge, diabetes": (
        "diabetes",
        KernelRidge(),
        "neg_mean_squared_error",
        {"alpha": log(1e-5, 1e2), "gamma": log(1e-4, 10), "kernel": ["rbf", "laplacian"]},
    ),
    "boosting, diabetes": (
        "diabetes",
        GradientBoostingRegressor(n_estimators=15, random_state=0),
        "r2",
        {
            "learning_rate": log(1e-2, 1),
            "max_depth": Integer(1, 6),
            "min_samples_leaf": Integer(1, 50, log=True),
            "subsample": Real(0.3, 1),
            "max_features": Real(0.1, 1),
        },
    ),
    "selection and SVC, cancer": (
        "breast_cancer",
        Pipeline([("select", SelectKBest()), ("svc", SVC(max_iter=20_000))]),
        "roc_auc",
        {"select__k": Integer(1, 30), "svc__C": log(1e-3, 1e3), "svc__gamma": log(1e-5, 10)},
    ),
    "tree, wine": (
        "wine",
        DecisionTreeClassifier(random_state=0),
        "neg_log_loss",
        {
            "criterion": ["gini", "entropy"],
            "max_depth": Integer(1, 8),
            "min_samples_leaf": Integer(1, 40, log=True),
        },
    ),
    "k-NN, diabetes": (
        "diabetes",
        KNeighborsRegressor(),
        "neg_mean_absolute_error",
        {"n_neighbors": Integer(1, 150, log=True), "weights": ["uniform", "distance"], "p": [1, 2]},
    ),
}


class Case:
    """A task with one seed, which draws its rows and its folds."""

    def __init__(self, task, seed):
        data, self.estimator, scoring, self.space = TASKS[task]
        X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
        rows, classifies = (
            np.random.default_rng(seed).permutation(len(y)),
            is_classifier(self.estimator),
        )
        self.X, self.y = scale(X[rows[:N_ROWS]]), (y if classifies else scale(y))[rows[:N_ROWS]]
        folds = (StratifiedKFold if classifies else KFold)(3).split(self.X, self.y)
        self.seed, self.options = seed, {"cv": list(folds), "scoring": scoring}

    def scores_of(self, cls, n):
        """With the distributions that a user of RandomizedSearchCV would write."""
        space = {name: distribution(variable) for name, variable in self.space.items()}
        search = cls(
            self.estimator, space, n_iter=n, refit=False, random_state=self.seed, **self.options
        )
        return search.fit(self.X, self.y).cv_results_["mean_test_score"]

    def scores_of_tpe(self, n):
        import optuna

        def suggested(trial, name, variable):
            if isinstance(variable, list):
                return trial.suggest_categorical(name, variable)
            suggest = trial.suggest_int if isinstance(variable, Integer) else trial.suggest_float
            return suggest(name, variable.low, variable.high, log=variable.log)

        def score(trial):
            params = {name: suggested(trial, name, v) for name, v in self.space.items()}
            model = clone(self.estimator).set_params(**params)
            return cross_val_score(model, self.X, self.y, **self.options).mean()

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=self.seed)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.optimize(score, n)
        return np.array([trial.value for trial in study.trials], dtype=float)


def distribution(variable):
    if isinstance(variable, list):
        return variable
    low, high = variable.low, variable.high
    if isinstance(variable, Real):
        return stats.loguniform(low, high) if variable.log else stats.uniform(low, high - low)
    if not variable.log:
        return stats.randint(low, high + 1)
    shares = np.diff(np.log(np.arange(low - 0.5, high + 1)))
    return stats.rv_discrete(values=(np.arange(low, high + 1), shares / shares.sum()))


def judged(scores, random):
    """The trials that it took to reach the mark, and the lead over it after the last.

    A search that never does counts one trial more than it had. The lead is in units of the gap
    between the mark and the upper quartile of the random scores.
    """
    mark, quartile = np.nanmax(random), np.nanquantile(random, 0.75)
    trials = np.r_[scores >= mark - 1e-12, True].argmax() + 1
    return trials, (np.nanmax(scores) - mark) / (mark - quartile or np.nanstd(random))


def with_error(values, statistic=np.mean, digits=1):
    """The statistic and its standard error, by the bootstrap."""
    draws = np.random.default_rng(0).choice(values, (2000, len(values)))
    return f"{statistic(values):.{digits}f} ± {statistic(draws, axis=1).std():.{digits}f}"


def report(label, found):
    """`found` is (cases, 2, 2): ours and TPE's, each with its trials and its lead."""
    trials, leads = np.transpose(found, (2, 1, 0))
    medians = [with_error(one, np.median) for one in trials]
    reached = [f"{np.mean(one <= N_TRIALS):.2f}" for one in trials]
    gains = with_error(trials[1] - trials[0]), with_error(leads[0] - leads[1], digits=2)
    row(label, *medians, *reached, *gains)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 116], metavar=("FROM", "TO"))
    seeds, found = range(*parser.parse_args().seeds), []
    warnings.simplefilter("ignore")
    heading(
        f"Median trials to the best of {N_RANDOM} random ones; share there within {N_TRIALS}; and "
        "ours against TPE, in mean trials saved and in the last score",
        *["ours", "TPE", "ours there", "TPE there", "saved", "score"],
    )
    for task in TASKS:
        for seed in seeds:
            case = Case(task, seed)
            random = case.scores_of(RandomizedSearchCV, N_RANDOM)
            both = case.scores_of(SurrogateSearchCV, N_TRIALS), case.scores_of_tpe(N_TRIALS)
            found.append([judged(scores, random) for scores in both])
        report(task, found[-len(seeds) :])
    report("the last five tasks", found[-5 * len(seeds) :])
    report("all", found)
    print(f"\n{time.process_time():.0f} s of processor time")


if __name__ == "__main__":
    main()
