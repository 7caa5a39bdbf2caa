"""Write the sample pickles that a folder lacks, each with what it answers now.

Use the dependencies of .ci/oldest.txt, so that every supported NumPy and scikit-learn reads them:

    PYTHONPATH=.:tests python tests/data/write_pickles.py tests/data/pickles_v2

A sample that exists is never written again. To add one to a released format, unpack its commit
with `git archive`, and put that first on PYTHONPATH: 6d8a037 wrote format 0, and 3a93541 format 1.
Only the public API is used, and what a release does not have is passed over.
"""

import inspect
import pickle
import shutil
import sys
import warnings
from functools import partial
from pathlib import Path

import answers
import numpy as np
import user_code as user
from scipy import stats
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from user_code import MIXED, SQUARE

import sklearn_surrogates as ss
from sklearn_surrogates import inspection, optimize, problems
from sklearn_surrogates.model_selection import HighFidelityKFold
from sklearn_surrogates.sampling import latin_hypercube

IS_FIRST_RELEASE = not hasattr(ss, "FieldSurrogate")
if not IS_FIRST_RELEASE:
    from helpers import REGRESSORS, seeded, wave, wave_gradient
    from optimizers import EVERY, JOBS, bowl, make, objectives


def path_of(name):
    return Path(sys.argv[1]) / f"{name}.pickle"


def save(name, item, **then):
    if not path_of(name).exists():
        path_of(name).write_bytes(pickle.dumps((item, then), 4))


def cube(n, d=2, seed=0):
    return latin_hypercube(n, [(0, 1)] * d, seed)


def write_models():
    X, Z = cube(14), cube(5, seed=1)
    for cls in REGRESSORS:
        more = {}
        if cls is ss.GradientEnhancedKriging:
            more = {"gradients": wave_gradient(X)}
        if cls in (ss.CoKriging, ss.ScaledSurrogate, ss.SpaceMapping):
            more = {"fidelity": 1 * (np.arange(14) % 3 == 0)}
        y = wave(X) + 0.05 * np.sin(40 * X[:, 1]) + more.get("fidelity", 0) * X[:, 0]
        model = seeded(cls).fit(X, y, **more)
        mean, std = model.predict(Z, return_std=True)
        then = {"gradient": model.predict_gradient(Z), "held_out": answers.held_out(model)[0]}
        save(cls.__name__, model, X=X, y=y, more=more, Z=Z, mean=mean, std=std, **then)


def write_optimizers():
    for cls in EVERY:
        optimizer = make(cls, n_constraints=1, known_constraints=LinearConstraint([[1, 1]], ub=4))
        for _ in range(10):
            x = optimizer.ask()
            optimizer.tell(x, objectives(cls, bowl(x)), constraints=[x[0] - 1.5])
        pending, result = optimizer.ask(), optimizer.result()
        save(cls.__name__, optimizer, pending=pending, fun=result.fun, history=dict(result.history))


def write_result():
    bounds = {
        "rate": optimize.Real(1e-3, 1, log=True),
        "ribs": optimize.Integer(1, 9),
        "alloy": optimize.Categorical(["ti", "al"]),
    }
    optimizer = make(optimize.EGO, bounds)
    result = optimizer.run(lambda x: np.log(x["rate"]) ** 2 + x["ribs"] + (x["alloy"] == "ti"), 10)
    points = optimizer.ask(3)
    mean = result.surrogate.predict(points)
    save("result", result, x=result.x, fun=result.fun, points=points, mean=mean)


def write_shapes():
    """Models with the parts that plain data does not bring out."""
    X, Z, rng = cube(60), cube(5, seed=1), np.random.default_rng(0)
    wide, far = rng.random((60, 6)), rng.random((5, 6))
    widest, farthest = rng.random((45, 18)) - 0.5, rng.random((5, 18)) - 0.5
    cases = {
        "directions": (ss.Kriging, wide, np.sin(wide @ [1, -1, 1.5, 1, -2, 1]), far),
        "front": (ss.Kriging, X, wave(X) + 3 * (X[:, 0] - X[:, 1] > 0.1), Z),
        "pairs": (ss.Kriging, widest, (widest[:, :2] * widest[:, 9:11]).sum(axis=1), farthest),
        "uneven": (ss.Kriging, X, X[:, 1] + rng.normal(0, np.exp(-6 * X[:, 0])), Z),
        "outlier": (ss.Kriging, X, wave(X) + 5 * (np.arange(60) == 7), Z),
        "curve": (ss.FieldSurrogate, X[:20], np.exp(-np.outer(wave(X[:20]), range(9)) / 9), Z),
    }
    for name, (cls, inputs, y, tests) in cases.items():
        model = seeded(cls).fit(inputs, y)
        mean, std = model.predict(tests, return_std=True)
        save(f"shape_{name}", model, Z=tests, mean=mean, std=std)
    found = inspection.propagate(model, [stats.uniform()] * 2, 1.0, "max", n_samples=64)
    save("Propagation", found, text=repr(found), median=found.quantile(0.5))


def write_jobs():
    for name, (start, simulate) in JOBS.items():
        if path_of(f"job_{name}").exists():
            continue
        optimizer = start()
        optimizer.run(simulate, 12)
        optimizer.discard(2)
        result = optimizer.run(simulate, 15)
        point = optimizer.ask()
        save(
            f"job_{name}",
            optimizer,
            result=result,
            point=point,
            mean=result.surrogate.predict([point]),
        )


def write_model(name, model, X, y, has=None, Z=None, **more):
    """`has` checks that the fit has the part that the sample is for."""
    if path_of(name := f"model_{name}").exists():
        return
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
    model.fit(answers.table(X), answers.table(y), **more)
    assert has is None or has(model), name
    Z = np.random.default_rng(1).random((4, X.shape[1])) if Z is None else Z
    save(name, model, X=X, y=y, more=more, Z=Z, answers=answers.of_model(model, Z))


def holds(text):
    """A check that a model's hyperparameters have the key `text`."""
    return lambda model: any(text in key for key in model.hyperparameters_)


def write_kriging_variants():
    X, rng = cube(12), np.random.default_rng(0)
    y, noise = user.hill(X), rng.normal(0, 0.05, 12)
    correlations = ["gaussian", "matern52", "matern32", "exponential", "power_exponential"]
    for name in [*correlations, "cubic_spline"]:
        write_model(f"correlation_{name}", ss.Kriging(name), X, y)
    for name in ["linear", "quadratic", "aicc"]:
        write_model(f"trend_{name}", ss.Kriging(trend=name), X, y + 9 * X[:, 0])
    write_model("trend_callable", ss.Kriging(trend=user.cheap_hill), X, y)
    for name in [None, "log", "reciprocal"]:
        write_model(f"output_warp_{name}", ss.Kriging(output_warp=name), X, np.exp(y))
    more = cube(24)
    write_model(
        "output_warp_auto", ss.Kriging(), more, np.exp(3 * user.hill(more)), holds("output")
    )
    bent = np.sin(2 * np.log(more[:, 0] + 0.01)) + more[:, 1] + 0.003 * np.sin(99 * more[:, 1])
    write_model("input_warp", ss.Kriging(), more, bent, holds("input_warp"))
    wide = cube(30, 4)
    additive = np.sin(4 * wide).sum(axis=1) + wide[:, 0] * wide[:, 1]
    write_model("effects", ss.Kriging(polynomial_effects=True), wide, additive, holds("effect"))
    paper = {"noise": 0, "input_warp": None, "output_warp": None, "estimation": "ml"}
    write_model("paper", ss.Kriging("gaussian", **paper), X, y)
    write_model("no_search", ss.Kriging(optimizer=None, length_scale=0.5), X, y)
    write_model("reml", ss.Kriging(estimation="reml", optimizer="lbfgs", warm_start=True), X, y)
    write_model("noise_fixed", ss.Kriging(noise=0.0025, uncertainty="latent"), X, y + noise)
    write_model(
        "noise_given", ss.Kriging(), X, y + noise, noise_variance=np.linspace(1, 4, 12) / 1e3
    )
    write_model("reinterpolation", ss.Kriging(uncertainty="reinterpolation"), X, y + 3 * noise)
    write_model("constant", ss.Kriging(), X, np.ones(12))
    write_model("constant_column", ss.Kriging(), np.column_stack([X, np.ones(12)]), y)
    rows = cube(60)
    rough = user.hill(rows) + 0.1 * np.abs(np.sin(9 * rows[:, 0]))
    write_model("vecchia", ss.Kriging(approximation="vecchia"), rows, rough)
    write_model("subclass_kriging", user.LabelledKriging(), X, y)
    write_model("blind_terms", ss.BlindKriging(), more, user.hill(more) + 9 * more[:, 0] ** 2)

    slopes, enhanced = user.hill_gradient(X), ss.GradientEnhancedKriging
    moves = 1e-5 * np.eye(2)
    bends = np.stack([user.hill_gradient(X + h) - user.hill_gradient(X - h) for h in moves], 1)
    hessians = (bends + bends.transpose(0, 2, 1))[:5] / 4e-5
    write_model("hessians", enhanced(), X[:5], y[:5], gradients=slopes[:5], hessians=hessians)
    gaps = np.where(np.arange(12)[:, None] % 3 == [0, 1], np.nan, slopes)
    write_model("some_gradients", enhanced("matern52", trend="linear"), X, y, gradients=gaps)
    levels = np.repeat([0, 1, 2], [12, 7, 5])
    stacked = user.hill(more) * (1 + levels / 4) + levels * more[:, 0]
    write_model("three_fidelities", ss.CoKriging(), more, stacked, fidelity=levels)


def write_shaped_models():
    X, wide, rng = cube(50), cube(70, 6), np.random.default_rng(0)
    widest = rng.random((45, 18)) - 0.5
    cases = {
        "directions": (wide, np.sin(wide @ [1, -1, 1.5, 1, -2, 1])),
        "local_scales": (X, user.hill(X) + 3 * np.tanh(40 * (X[:, 0] - X[:, 1] - 0.1))),
        "sparse_pairs": (widest, (widest[:, :2] * widest[:, 9:11]).sum(axis=1)),
        "uneven_noise": (X, X[:, 1] + rng.normal(0, np.exp(-6 * X[:, 0]))),
    }
    for name, (inputs, y) in cases.items():
        write_model(name, ss.Kriging(), inputs, y, lambda model, name=name: name in model.shapes_)
    X = cube(30)
    y = user.hill(X) + 5 * (np.arange(30) == 7)
    write_model("outliers", ss.Kriging(), X, y, lambda model: list(model.outliers_) == [7])
    curves = np.exp(-np.outer(user.hill(X[:14]), range(9)) / 9)
    write_model("field", ss.FieldSurrogate(), X[:14], curves)
    write_model("field_skewed", ss.FieldSurrogate(), X[:14], curves**-4)
    write_model("field_estimator", ss.FieldSurrogate(ss.RBFRegressor(), 2), X[:14], curves)
    write_model("field_kriging", ss.FieldSurrogate(ss.Kriging("matern52"), 2), X[:14], curves)


def write_mixtures():
    X, rng = cube(40), np.random.default_rng(0)
    y, beyond = user.hill(X), X.sum(axis=1) > 1.2
    clipped = y.clip(*np.quantile(y, [0.2, 0.8]))
    write_model("bounds", ss.Kriging(), X, clipped, lambda model: None not in model.output_bounds_)
    for name, other in {"regimes": y - 5, "constant_regime": -9}.items():
        jumping = np.where(beyond, other, y)
        write_model(name, ss.Kriging(), X, jumping, lambda model: "regimes" in model.shapes_)
    write_model("average", ss.Kriging(), X[:20], y[:20] + rng.normal(0, 0.3, 20))
    curves = (y[:16, None] - np.linspace(y.min(), y.max(), 9)).clip(0)
    write_model("field_bounds", ss.FieldSurrogate(), X[:16], curves)


def write_other_variants():
    X = cube(12)
    y, svr = user.hill(X), ss.SupportVectorRegressor
    for name in ["linear", "cubic", "thin_plate", "gaussian", "multiquadric"]:
        write_model(f"rbf_{name}", ss.RBFRegressor(name), X, y)
    write_model("rbf_inverse_multiquadric", ss.RBFRegressor("inverse_multiquadric", degree=1), X, y)
    write_model("rbf_forward", ss.RBFRegressor(centres="forward"), X, y)
    write_model("subclass_rbf", user.ShiftedRBF(2.0), X, y)
    for name in ["linear", "polynomial", "homogeneous_polynomial", "kriging"]:
        write_model(f"svr_{name}", svr(name), X, y)
    write_model("svr_nu", svr(nu=0.5), X, y)
    write_model("mls_gradients", ss.MLSRegressor(), X, y, gradients=user.hill_gradient(X))
    write_model("mls_fixed", ss.MLSRegressor(1, width=0.4), X, y)
    write_model("polynomial_tested", ss.PolynomialRegressor("null_hypothesis"), X, y)
    write_model("polynomial_ridge", ss.PolynomialRegressor(4), X, y)
    swept = np.vstack([np.column_stack([np.arange(12) % 3 / 2, X[:, 1]]), X[:2]])
    for cls in [ss.Kriging, ss.RBFRegressor]:
        write_model(f"sweep_{cls.__name__}", cls(), swept, user.hill(swept))

    rows = np.vstack([cube(24), cube(24)[:4]])
    wrong = user.hill(rows) + 0.01 * np.sin(np.arange(28)) + 9 * (np.arange(28) == 7)
    pair = np.column_stack([y, np.exp(X[:, 0])])
    named = {"span": X[:, 0], "alloy": ["ti", "al", "mg"] * 4, "mass": 10 * X[:, 1]}
    targets = {"lift": y + np.arange(12) % 3, "drag": pair[:, 1]}
    some = {key: column[:4] for key, column in named.items()} | {"span": X[4:8, 0]}
    for cls in [ss.Kriging, ss.RBFRegressor, ss.MLSRegressor, svr, ss.PolynomialRegressor]:
        write_model(f"replicates_and_outlier_{cls.__name__}", cls(), rows, wrong)
        write_model(f"two_outputs_{cls.__name__}", cls(), X, pair)
        numbers = [{k: v for k, v in columns.items() if k != "alloy"} for columns in (named, some)]
        write_model(f"named_{cls.__name__}", cls(), numbers[0], targets, Z=numbers[1])
    for cls in [ss.Kriging, ss.BlindKriging]:
        write_model(f"categories_{cls.__name__}", cls(), named, targets["lift"], Z=some)
    if hasattr(ss.Kriging, "predict_interval"):
        gaps = np.where(np.arange(12)[:, None] == [2, 5, 5], np.nan, np.c_[pair, targets["lift"]])
        for cls in [
            ss.PolynomialRegressor,
            ss.SpaceMapping,
            ss.SurrogateEnsemble,
            ss.FieldSurrogate,
        ]:
            write_model(f"text_and_gaps_{cls.__name__}", cls(), named, gaps, Z=some)
    coded = np.column_stack([X, np.arange(12) % 3])
    write_model(
        "coded",
        ss.Kriging(categorical_features=[2]),
        coded,
        targets["lift"],
        Z=coded[:4] * [0.9, 0.9, 1],
    )

    members = [("a", ss.Kriging(random_state=0)), ("b", ss.MLSRegressor())]
    write_model("ensemble_named", ss.SurrogateEnsemble(members), X, pair)
    cheap = ss.RBFRegressor().fit(cube(14), user.cheap_hill(cube(14)))
    write_model("scaled_ratio", ss.ScaledSurrogate(user.cheap_hill, scaling="multiplicative"), X, y)
    write_model("scaled_method", ss.ScaledSurrogate(cheap.predict, correction=svr()), X, y)
    write_model("scaled_nothing", ss.ScaledSurrogate(), X, y)
    for name in ["shift", "diagonal", "affine"]:
        write_model(f"mapping_{name}", ss.SpaceMapping(user.cheap_hill, mapping=name), X, y)


def studies():
    """By name: how each study starts, and the name of the function in `user_code` that it runs."""
    o = optimize
    ego, default, trmums = (partial(c, SQUARE) for c in (o.EGO, o.KrigingGradient, o.TRMUMS))
    pipeline = make_pipeline(StandardScaler(), ss.RBFRegressor())
    cheap = ss.RBFRegressor().fit(
        X := latin_hypercube(12, SQUARE, 0), list(map(user.cheap_cost, X))
    )
    known = [user.too_heavy, NonlinearConstraint(user.cheap_cost, 0, 9)]
    several = partial(o.MultiObjectiveEGO, SQUARE)
    plain = {
        "default": default,
        "named": partial(o.KrigingGradient, {"a": SQUARE[0], "b": SQUARE[1]}, maximize=True),
        "known": partial(o.EGO, Bounds([-2, 0], [2, 3]), known_constraints=known, refit="once"),
        "pi": partial(ego, infill="pi", refit="always", infill_search="swarm"),
        "lower_bound": partial(ego, infill="lower_bound", refit="tr-mums", batch="optima"),
        "mean": partial(ego, infill="mean", refit="l-mums"),
        "std": partial(ego, infill="std", refit=o.ChiSquareRefit()),
        "goal_seeking": partial(ego, infill="goal_seeking"),
        "conditional_lower_bound": partial(ego, infill="conditional_lower_bound"),
        "one_stage_ei": partial(ego, infill="one_stage_ei"),
        "subclasses": partial(
            user.LabelledEGO, SQUARE, infill=user.Optimism(2.0), refit=user.EveryFewRuns(3)
        ),
        "own_kriging": partial(ego, surrogate=ss.Kriging("matern52", trend="linear")),
        "own_pipeline": partial(ego, surrogate=pipeline),
        "subspace": partial(o.ActiveSubspaceKG, SQUARE),
        "trust_region": partial(o.TrustRegion, SQUARE, x0=[0, 2]),
        "trmums_ratio": partial(trmums, low_fidelity=user.cheap_cost, scaling="multiplicative"),
        "trmums_taylor": partial(trmums, low_fidelity=cheap, correction="second_order"),
    }
    found = {name: (start, "cost") for name, start in plain.items()} | {
        "mixed": (partial(o.EGO, MIXED), "mixed_cost"),
        "noisy": (partial(o.KnowledgeGradient, SQUARE, noisy=True), "noisy_cost"),
        "violation": (
            partial(ego, n_constraints=1, constraint_model="max_violation"),
            "constrained_cost",
        ),
        "equality": (partial(default, n_equalities=1), "cost_on_a_line"),
        "failures": (default, "cost_that_fails"),
        "gradients": (default, "cost_with_gradient"),
        "front": (partial(several, reference_point=[9, 9]), "two_costs"),
        "front_pi": (partial(several, infill="pi"), "two_costs"),
    }
    if not IS_FIRST_RELEASE:
        laws, observed = [stats.norm(0, 0.4), stats.norm(1.5, 0.3)], user.cooling([1, 2])
        found |= {
            "costs": (partial(ego, costs=[1, 10]), "cost_at_fidelity"),
            "calibration": (partial(o.Calibration, SQUARE, observed), "cooling"),
            "accuracy": (partial(o.AdaptiveSampling, SQUARE), "cost"),
            "threshold": (partial(o.AdaptiveSampling, SQUARE, laws, 2.0), "cost"),
        }
    return found


def write_study(name, start, function, **options):
    """An optimizer with a pending point, and its result in a pickle of its own."""
    if path_of(name).exists():
        return
    optimizer = start(random_state=0, **options)
    result = optimizer.run(getattr(user, function), 12)
    points = [optimizer.ask()]
    then = answers.of_result(result, points)
    save(name, optimizer, function=function, pending=points, history=then["history"])
    if not options:
        save(name.replace("study", "outcome"), result, points=points, answers=then)
    optimizer.close()


def write_studies():
    for name, (start, function) in studies().items():
        write_study(f"study_{name}", start, function)
    for name in ["default", "mixed", "trust_region"]:
        journal = Path(answers.JOURNAL_FOLDER, f"journal_{name}.jsonl")
        if not path_of(journal.stem).exists():
            journal.parent.mkdir()
            write_study(journal.stem, *studies()[name], journal=journal)
            shutil.copy(journal, sys.argv[1])
            shutil.rmtree(journal.parent)
    fresh = optimize.KrigingGradient(SQUARE, random_state=0)
    save("study_fresh", fresh, function="cost", pending=[], history={})


def raised(action):
    try:
        action()
    except Exception as error:
        return error
    raise AssertionError("It raised nothing.")


def write_values():
    """Everything else that the public API hands out, as one list for each kind."""
    o, X = optimize, cube(12)
    model = ss.Kriging(random_state=0).fit(X, user.hill(X))
    classes = [item for item in map(vars(ss).get, ss.__all__) if inspect.isclass(item)]
    catalogue = [getattr(problems, name) for name in problems.__all__ if name != "Problem"]
    kinds = {
        "unfitted": [cls() for cls in classes] + [user.LabelledKriging(), user.ShiftedRBF()],
        "subspaces": [
            ss.ActiveSubspace(1, random_state=0).fit(X, user.hill(X)),
            ss.ActiveSubspace(1).fit(X, gradients=user.hill_gradient(X)),
        ],
        "variables": [o.Real(1, 9, log=True), o.Integer(1, 9), o.Categorical(["a", 2, None])],
        "criteria": [
            *[o.ExpectedImprovement(0.3), o.ProbabilityOfImprovement(0.1), o.LowerBound(1.0)],
            *[o.MaximumError(), o.GoalSeeking(1.0), o.ConditionalLowerBound(0.9)],
            *[o.OneStageExpectedImprovement(), user.Optimism(1.0)],
        ],
        "refits": [
            *[
                o.TrustRatioRefit(0.2, (0.8, 1.2)),
                o.LikelihoodRatioRefit(50.0),
                o.ChiSquareRefit(0.9),
            ],
            *[user.EveryFewRuns(2), o.RefitEvidence(9, 8, 7, 0.5, 3, float, float)],
        ],
        "problems": [p if isinstance(p, problems.Problem) else p() for p in catalogue],
        "analyses": [
            inspection.sobol_indices(model, n_samples=64),
            HighFidelityKFold(2, shuffle=True, random_state=0),
        ],
        "errors": [
            o.JournalError("in use"),
            o.SpaceExhausted("no point is left"),
            raised(lambda: ss.Kriging(memory_limit=1e-9).fit(X, X[:, 0])),
            raised(lambda: o.EGO(SQUARE, known_constraints=lambda x: [1.0]).ask()),
        ],
    }
    if not IS_FIRST_RELEASE:
        when = {"kind": "ribbed"}
        kinds["variables"] += [o.Ordinal([1, 2, 4], log=True, when=when), o.Real(0, 1, when=when)]
        kinds["analyses"].append(inspection.propagate(model, [stats.uniform()] * 2, n_samples=64))
    if joint := getattr(ss.sampling, "Joint", None):
        loads = {"force": stats.gumbel_r(100, 8), "moment": stats.norm(20, 4)}
        kinds["joints"] = [joint(loads, {("force", "moment"): 0.6}), joint.from_samples(X)]
    for kind, items in kinds.items():
        save(f"values_{kind}", items, answers=list(map(answers.of_value, items)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if not path_of("result").exists():
        path_of("result").parent.mkdir(exist_ok=True)
        write_models()
        write_optimizers()
        write_shapes()
        write_result()
    write_jobs()
    write_kriging_variants()
    write_other_variants()
    if not IS_FIRST_RELEASE:
        write_shaped_models()
    if hasattr(ss.Kriging, "predict_interval"):
        write_mixtures()
    write_studies()
    write_values()
