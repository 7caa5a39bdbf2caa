"""RobustDesign on problems whose true objective and probabilities come from brute force.

A study is *safe* if no constraint is truly broken with over 1.25 times the allowed probability, and
*solved* if it is also within 0.5 % of the best objective. It is *honest* if each true probability
lies in its interval, give or take 3 % of the allowed one for the error of the brute force.
"""

import argparse
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from sklearn_surrogates.optimize import RobustDesign


@dataclass
class Case:
    function: object  # of the inputs by name, to y and a list of constraints
    bounds: dict
    inputs: dict
    runs: int
    allowed: float
    quantile: float | None = None

    def sample(self, n, width):
        """Draws from normals that are `width` times too wide, and the weights that undo that."""
        d = len(self.inputs)
        Z = width * ndtri(stats.qmc.Sobol(d, rng=1).random(n).clip(1e-10, 1 - 1e-10))
        draws = {k: v.ppf(ndtr(z.clip(-7, 7))) for (k, v), z in zip(self.inputs.items(), Z.T)}
        return draws, width**d * np.exp((Z**2).sum(axis=1) * (width**-2 - 1) / 2) / n

    @cached_property
    def samples(self):
        width = np.sqrt(1 + ndtri(self.allowed) ** 2 / len(self.inputs))
        return self.sample(2**12, 1.0)[0], self.sample(2**17, width)

    def outputs(self, design, draws):
        names = self.bounds | self.inputs
        return self.function(**{k: design.get(k, 0) + draws.get(k, 0) for k in names})

    def objective(self, design):
        y = self.outputs(design, self.samples[0])[0]
        return np.mean(y) if self.quantile is None else np.quantile(y, self.quantile)

    def probabilities(self, design):
        draws, weights = self.samples[1]
        return np.array([weights[g > 0].sum() for g in self.outputs(design, draws)[1]])

    @cached_property
    def best(self):
        """The least objective of COBYLA on the true functions, from the best of 300 designs."""
        low, high = np.transpose(list(self.bounds.values()))
        draws, weights = (self.samples[1][0], self.samples[1][1])

        def design(u):
            return dict(zip(self.bounds, low + np.clip(u, 0, 1) * (high - low)))

        def margins(u, n=None):
            found = []
            for g in self.outputs(design(u), {k: v[:n] for k, v in draws.items()})[1]:
                order = np.argsort(-g)
                chances = np.cumsum(weights[order]) * len(weights) / len(g)
                found.append(-np.interp(self.allowed, chances, g[order]))
            return np.array([*found, 1.0])

        starts = stats.qmc.Sobol(len(low), rng=0).random(512)[:300]
        start = min(starts, key=lambda u: (margins(u, 1024).min() < 0, self.objective(design(u))))
        size = abs(self.objective(design(start)))
        for _ in range(2):  # it may stall on the way
            start = optimize.minimize(
                lambda u: self.objective(design(u)) / size,
                start,
                method="COBYLA",
                bounds=[(0, 1)] * len(low),
                constraints={"type": "ineq", "fun": margins},
                options={"rhobeg": 0.05, "tol": 1e-4},
            ).x
        return self.objective(design(start))


def lognormal(median, sigma):
    return stats.lognorm(sigma, scale=median)


def three_curves(a, b):
    """Youn and Choi (2004)."""
    curve = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return a + b, [1 - a**2 * b / 20, 1 - curve, (a**2 + 8 * b + 5) / 80 - 1]


def cantilever(width, height, side, down, strength, modulus):
    """Wu et al. (2001): it must neither yield nor bend too far."""
    stress = 600 * (down / height + side / width) / (width * height)
    tip = 4e6 / (modulus * width * height) * np.hypot(down / height**2, side / width**2)
    return width * height, [stress / strength - 1, tip / 2.2535 - 1]


def tube(diameter, wall, load, strength, modulus):
    """A column of 2.5 m, which may yield, buckle, or wrinkle."""
    stress = load / (np.pi * diameter * wall)
    euler = np.pi**2 * modulus * (diameter**2 + wall**2) / (8 * 2500**2)
    wrinkling = 0.1 * modulus * wall / diameter
    return diameter * wall, [stress / strength - 1, stress / euler - 1, stress / wrinkling - 1]


def coil(wire, diameter, turns, force):
    """After Arora (1989): a spring's deflection, shear stress and surge."""
    shear = (4 * diameter**2 - wire * diameter) / (12566 * (diameter - wire) * wire**3)
    return (turns + 2) * diameter * wire**2, [
        1 - force * diameter**3 * turns / (71785 * wire**4),
        force * (shear + 1 / (5108 * wire**2)) - 1,
        1 - 140.45 * wire / (diameter**2 * turns),
    ]


def branin(a, b, drift):
    """Of three equal minima, the scatter leaves the widest one the best."""
    valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6 - drift
    return valley**2 + (10 - 10 / (8 * np.pi)) * np.cos(a) + 20, []


def filter_gain(resistance, capacitance, frequency):
    """A low-pass filter's worst passband loss, with enough damping of a higher tone."""
    product = resistance * capacitance * frequency
    return np.hypot(1, product) + 0.05 * resistance + 0.1 * capacitance, [
        3 - np.hypot(1, 8 * product)
    ]


CASES = {
    "three curves": Case(
        three_curves,
        dict.fromkeys("ab", (1.5, 9)),
        dict.fromkeys("ab", stats.norm(0, 0.3)),
        36,
        1.35e-3,
    ),
    "cantilever": Case(
        cantilever,
        {"width": (1.5, 4.5), "height": (1.5, 4.5)},
        {
            "side": stats.norm(500, 100),
            "down": stats.norm(1000, 100),
            "strength": stats.norm(4e4, 2e3),
            "modulus": stats.norm(29e6, 1.45e6),
        },
        56,
        1.35e-3,
    ),
    "tube": Case(
        tube,
        {"diameter": (30, 150), "wall": (1, 6)},
        {
            "wall": stats.uniform(-0.15, 0.3),
            "load": stats.gumbel_r(4e4, 5e3),
            "strength": lognormal(280, 0.07),
            "modulus": lognormal(7e4, 0.04),
        },
        50,
        1e-4,
    ),
    "coil": Case(
        coil,
        {"wire": (0.05, 0.09), "diameter": (0.3, 1.0), "turns": (3, 15)},
        {"wire": stats.norm(0, 3e-4), "diameter": stats.norm(0, 4e-3), "force": lognormal(1, 0.03)},
        50,
        1e-2,
    ),
    "Branin": Case(
        branin,
        {"a": (-5, 10), "b": (0, 15)},
        {"a": stats.norm(0, 0.5), "b": stats.norm(0, 0.5), "drift": stats.uniform(-1, 2)},
        40,
        1e-2,
    ),
    "filter": Case(
        filter_gain,
        {"resistance": (0.3, 3), "capacitance": (0.3, 3)},
        {
            "resistance": stats.norm(0, 0.03),
            "capacitance": stats.triang(0.5, -0.1, 0.2),
            "frequency": lognormal(1, 0.15),
        },
        30,
        1e-3,
        quantile=0.9,
    ),
}


def study(case, seed, batch):
    middle = {name: np.mean(ends) for name, ends in case.bounds.items()}
    k, start = len(case.probabilities(middle)), time.process_time()
    optimizer = RobustDesign(
        case.bounds, case.inputs, case.allowed, case.quantile, n_constraints=k, random_state=seed
    )
    for told in range(0, case.runs, batch):
        for x in optimizer.ask(min(batch, case.runs - told)):
            y, constraints = case.function(**x)
            optimizer.tell(x, y, constraints=constraints or None)
    result = optimizer.result()
    design, seconds = result.x, time.process_time() - start
    risks = case.probabilities(design) / case.allowed
    low, high = result.probability_interval.T / case.allowed
    excess, is_safe = case.objective(design) / case.best - 1, all(risks <= 1.25)
    return {
        "solved": is_safe and excess <= 0.005,
        "safe": is_safe,
        "honest": all((low - 0.03 <= risks) & (risks <= high + 0.03)),
        "confirmed": result.success,
        "excess %": 100 * excess,
        "risk": max(risks, default=0),
        "width": max(high - low, default=0),
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--batch", type=int, default=1)
    options = parser.parse_args()
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), {}
    for name in options.cases:
        rows[name] = [study(CASES[name], seed, options.batch) for seed in seeds]
        show(name, rows[name])
    show("all", [row for found in rows.values() for row in found])


def show(name, rows):
    means = (f"{key} {np.mean([row[key] for row in rows]):.2f}" for key in rows[0])
    print(f"{name:13}", *means, sep="  ", flush=True)


if __name__ == "__main__":
    main()
