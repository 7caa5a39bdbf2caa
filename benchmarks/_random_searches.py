"""Random optimization problems whose least value is known, and an optimizer's scores on one."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from _random_functions import gp_draw, log_uniform, probes, rotation

# Regret is a share of the median regret of random points. More digits than this are of no use.
_MOST_DIGITS = 8
METRICS = {"digits": 1, "digits_at_half": 1}
_COSTS = [0.1, 1.0]


@dataclass
class Case:
    regret: Callable  # of a point as the optimizer gives it, without noise; 1 is a typical one
    run: Callable  # what is told of a point
    bounds: object
    budget: int
    seed: int
    options: dict = field(default_factory=dict)
    batch: int = 1
    candidates: np.ndarray | None = None
    default: str = "KrigingGradient"


def traits(rng):
    """What a case is like. `--fix` overrides any of these, and `--by` groups by one."""
    return {"inputs": int(rng.choice([2, 2, 3, 4, 5])), "runs_per_input": int(rng.choice([6, 10]))}


def centred(rng, d, condition, centre=None):
    """Random rotated coordinates about the optimum, whose squares have this condition number."""
    centre = rng.uniform(0.15, 0.85, d) if centre is None else centre
    axes = rotation(rng, d) * np.geomspace(1, np.sqrt(condition), d)
    return lambda U: (U - centre) @ axes


def convex(rng, d, centre=None):
    """From a cone to a bowl with steep walls."""
    z, power = centred(rng, d, log_uniform(rng, 1, 30), centre), rng.uniform(0.5, 1.5)
    skew = rng.uniform(-1, 1, d)
    return lambda U: (np.expm1(skew * z(U)) ** 2 / skew**2).sum(axis=1) ** power


def ill_conditioned(rng, d):
    z, power = centred(rng, d, log_uniform(rng, 1e3, 1e6)), rng.choice([0.5, 1])
    return lambda U: (1 + (z(U) ** 2).sum(axis=1)) ** power - 1


def valley(rng, d):
    """Rosenbrock's, rotated, with random steepness."""
    z, steepness = centred(rng, d, 1), log_uniform(rng, 10, 100)

    def f(U):
        x = 1 + 3 * z(U)
        return (steepness * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2).sum(axis=1)

    return f


def basins(rng, d):
    """The lowest of several Gaussian wells, after Gallagher and Yuan. The first is the deepest."""
    k = rng.integers(3, 12)
    wells = [centred(rng, d, log_uniform(rng, 1, 10)) for _ in range(k)]
    depths, widths = np.r_[1, rng.uniform(0.3, 0.9, k - 1)], rng.uniform(0.15, 0.35, k) * d**0.5

    def f(U):
        squares = np.column_stack([(z(U) ** 2).sum(axis=1) for z in wells])
        return 1 - (depths * np.exp(-squares / widths**2)).max(axis=1)

    return f


def rugged(rng, d):
    """A bowl with ripples, after Rastrigin."""
    z, waves = centred(rng, d, log_uniform(rng, 1, 10)), rng.uniform(3, 10)
    height = log_uniform(rng, 0.01, 0.1)
    return lambda U: (z(U) ** 2 + height * (1 - np.cos(2 * np.pi * waves * z(U)))).sum(axis=1)


def funnel(rng, d):
    """A cone under three scales of ripples, with far more minima than a study has runs."""
    z, waves = centred(rng, d, log_uniform(rng, 1, 10)), rng.uniform(5, 15)
    height, power = log_uniform(rng, 0.3, 3), rng.uniform(0.5, 1.5)

    def f(U):
        ripples = sum(np.sin(np.pi * waves * 3**i * z(U)) ** 2 / 2**i for i in range(3))
        return np.linalg.norm(z(U), axis=1) ** power * (1 + height * ripples.mean(axis=1))

    return f


def on_boundary(rng, d):
    """The optimum lies on a face of the box, with a slope across it."""
    centre, j = rng.uniform(0.15, 0.85, d), rng.integers(d)
    centre[j] = rng.integers(2)
    f = convex(rng, d, centre)
    return lambda U: f(U) + np.abs(U[:, j] - centre[j])


def plain(maker, rng, inputs, runs_per_input):
    f = maker(rng, inputs)
    typical = np.median(f(probes(rng, inputs)))

    def regret(x):
        return float(f(np.asarray(x)[None])[0] / typical)

    budget, seed = runs_per_input * (inputs + 1), int(rng.integers(2**31))
    return Case(regret, lambda x: {"y": regret(x)}, [(0, 1)] * inputs, budget, seed)


def of_function(maker):
    return lambda rng, **traits: plain(maker, rng, **traits)


def any_plain(rng, **traits):
    return plain([convex, convex, valley, basins][rng.integers(4)], rng, **traits)


def noisy(rng, **traits):
    case, noise = any_plain(rng, **traits), log_uniform(rng, 0.003, 0.1)
    case.run = lambda x: {"y": case.regret(x) + noise * rng.normal()}
    case.options["noisy"] = True
    return case


def blow_ups(rng, **traits):
    """A noisy study in which one run in 7 to 30 comes back far too high."""
    case, share = noisy(rng, **traits), log_uniform(rng, 0.03, 0.15)
    run = case.run
    case.run = lambda x: {"y": run(x)["y"] + (rng.random() < share) * log_uniform(rng, 0.5, 50)}
    return case


def failures(rng, **traits):
    """Runs fail in a ball, unless they are among the best."""
    case, centre = any_plain(rng, **traits), rng.random(traits["inputs"])
    radius = np.quantile(np.linalg.norm(probes(rng, len(centre)) - centre, axis=1), 0.25)

    def run(x):
        fails = np.linalg.norm(x - centre) < radius and case.regret(x) > 0.02
        return {"y": np.nan if fails else case.regret(x)}

    case.run = run
    return case


def batches(rng, **traits):
    case = any_plain(rng, **traits)
    case.batch = int(rng.choice([3, 4, 8]))
    return case


def constrained(rng, inputs, runs_per_input, n_equalities=0):
    """A convex problem built from its optimality conditions, with every constraint active."""
    d, centre = inputs, rng.uniform(0.25, 0.75, inputs)
    k = rng.integers(1, min(d, 3) + 1)
    normals, multipliers = rotation(rng, d)[:k], rng.uniform(0.3, 2, k)
    curvatures, bowl = rng.uniform(0, 1, k), convex(rng, d, centre)

    def limits(U):
        return (U - centre) @ normals.T + ((U - centre) ** 2).sum(axis=1)[:, None] * curvatures

    def objective(U):
        return bowl(U) - (U - centre) @ normals.T @ multipliers

    def run(x):
        g = limits(x[None])[0]
        told = {"constraints": g[n_equalities:], "equalities": g[:n_equalities]}
        return {"y": objective(x[None])[0]} | {key: g for key, g in told.items() if len(g)}

    case = plain(lambda *_: lambda U: np.abs(objective(U)), rng, d, runs_per_input)
    distance = case.regret

    def regret(x):
        g = limits(x[None])[0]
        feasible = (g[n_equalities:] <= 1e-6).all() and (np.abs(g[:n_equalities]) <= 1e-4).all()
        return distance(x) if feasible else np.inf

    case.run, case.regret = run, regret
    case.options = {"n_constraints": int(k - n_equalities), "n_equalities": n_equalities}
    return case


def equality(rng, **traits):
    return constrained(rng, **traits, n_equalities=1)


def flat(key, side):
    """As `constrained`, but the outputs under `key` rest at a floor (-1) or a ceiling (1).

    They do so over up to 70 % of the box, and never at the optimum, where all of them are zero.
    """

    def family(rng, **traits):
        case, share = constrained(rng, **traits), rng.uniform(0.3, 0.7)
        run, U = case.run, rng.random((200, traits["inputs"]))
        values = side * np.array([run(u)[key] for u in U])
        level = np.maximum(np.quantile(values, 1 - share, axis=0), 0.05 * values.std(axis=0))
        case.run = lambda x: (told := run(x)) | {key: side * np.minimum(side * told[key], level)}
        return case

    return family


def plateau(rng, **traits):
    """Without constraints, and with the objective at a ceiling over up to 70 % of the box."""
    case = any_plain(rng, **traits)
    values = [case.regret(u) for u in rng.random((200, traits["inputs"]))]
    level = np.quantile(values, rng.uniform(0.3, 0.7))
    case.run = lambda x: {"y": min(case.regret(x), level)}
    return case


def mixed(rng, inputs, runs_per_input):
    """The first input is a whole number, and each level of a category has a bowl of its own."""
    from sklearn_surrogates.optimize import Categorical, Integer

    k, centre = (
        rng.integers(2, 5),
        np.r_[rng.integers(1, 10) / 10, rng.uniform(0.2, 0.8, inputs - 1)],
    )
    is_worse = rng.permutation(k) > 0
    bowls = [convex(rng, inputs, centre + worse * rng.normal(0, 0.1, inputs)) for worse in is_worse]
    typical = np.median([f(probes(rng, inputs)) for f in bowls])
    offsets = is_worse * rng.uniform(0.05, 0.5, k)

    def regret(x):
        u, level = [x["n"] / 10, *(x[f"x{j}"] for j in range(1, inputs))], "abcd".index(x["kind"])
        return float(bowls[level](np.array([u]))[0] / typical + offsets[level])

    bounds = {f"x{j}": (0, 1) for j in range(1, inputs)}
    bounds |= {"n": Integer(0, 10), "kind": Categorical(list("abcd"[:k]))}
    budget, seed = runs_per_input * (inputs + 2), int(rng.integers(2**31))
    return Case(regret, lambda x: {"y": regret(x)}, bounds, budget, seed)


def cheap_model(rng, **traits):
    """A biased model costs a tenth of a true run. The budget is half of the usual one."""
    case, bias = any_plain(rng, **traits), gp_draw(rng, traits["inputs"])
    size, scale = log_uniform(rng, 0.01, 0.3), rng.uniform(0.7, 1.3)

    def run(x, fidelity):
        return {
            "y": case.regret(x) if fidelity else scale * case.regret(x) + size * bias(x[None])[0]
        }

    case.run, case.options["costs"], case.budget = run, _COSTS, case.budget // 2
    return case


def table(rng, inputs, runs_per_input):
    """A lab campaign: up to 300 candidates on a few levels, each with one noisy value. 5 are told.

    Regret is the share of the candidates that are at least as good as the best one run.
    """
    d, f = inputs + 2, gp_draw(rng, inputs + 2, 1.5, (0.1, 0.5))
    steps = rng.integers(3, 8, d)
    U = rng.permutation(np.unique(rng.integers(steps + 1, size=(300, d)) / steps, axis=0))
    y = rng.normal(f(U), rng.uniform(0.05, 0.4))

    def value(x):
        return y[np.abs(U - x).sum(axis=1).argmin()]

    budget, seed = 5 + 3 * runs_per_input, int(rng.integers(2**31))
    case = Case(
        lambda x: np.mean(y <= value(x)), lambda x: {"y": value(x)}, [(0, 1)] * d, budget, seed
    )
    case.candidates = U
    return case


def calibration(rng, inputs, runs_per_input):
    """A curve of 20 values, measured without error. Regret is its sum of squared misses."""
    parts = [gp_draw(rng, inputs, lengths=(0.4, 1.5)) for _ in range(inputs + 2)]
    modes = rng.normal(size=(len(parts), 20)) * np.geomspace(1, 0.1, len(parts))[:, None]

    def curves(U):
        return np.column_stack([part(U) for part in parts]) @ modes

    observed = curves(rng.uniform(0.15, 0.85, (1, inputs)))[0]

    def misfit(U):
        return ((curves(U) - observed) ** 2).sum(axis=1)

    case = plain(lambda *_: misfit, rng, inputs, runs_per_input // 2)
    case.run, case.default = lambda x: {"y": curves(x[None])[0]}, "Calibration"
    case.options["observed"] = observed
    return case


FAMILIES = {
    f.__name__: of_function(f)
    for f in (convex, ill_conditioned, valley, basins, rugged, funnel, on_boundary)
} | {
    f.__name__: f
    for f in (noisy, blow_ups, failures, batches, constrained, equality, mixed)
    + (cheap_model, table, calibration, plateau)
}
FAMILIES |= {
    f"{name}_{bound}": flat(key, side)
    for name, key in (("objective", "y"), ("constraint", "constraints"))
    for bound, side in (("floor", -1), ("ceiling", 1))
}


def digits(regret):
    """An infeasible answer, or none, scores as a typical random point does."""
    return -np.log10(np.clip(regret, 10.0**-_MOST_DIGITS, 1))


def solve(case, name, arguments):
    from sklearn_surrogates import optimize

    name, options, run = name or case.default, dict(case.options), case.run
    if "observed" in options and name != "Calibration":
        # Any other optimizer gets the misfit as one number.
        options, run = {}, lambda x: {"y": case.regret(x)}
    optimizer = getattr(optimize, name)(case.bounds, **options | arguments, random_state=case.seed)
    restriction, found, spent = {}, [], 0.0
    if case.candidates is not None:
        restriction, spent = {"candidates": case.candidates}, 5
        for x in case.candidates[:spent]:
            optimizer.tell(x, **run(x))
    for budget in (case.budget // 2, case.budget):
        while spent < budget - 1e-9:
            if "costs" in options:
                x, fidelity = optimizer.ask(return_fidelity=True)
                optimizer.tell(x, fidelity=fidelity, **run(x, fidelity))
                spent += _COSTS[fidelity]
                continue
            for x in optimizer.ask(min(case.batch, round(budget - spent)), **restriction):
                optimizer.tell(x, **run(x))
                spent += 1
        x = optimizer.result().x
        found.append(digits(np.inf if x is None else case.regret(x)))
    return {"digits": found[1], "digits_at_half": found[0]}
