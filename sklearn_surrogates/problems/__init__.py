"""The test problems of the papers, with their bounds and optima.

================== ====== =========== ==========================================================
name               inputs constraints source
================== ====== =========== ==========================================================
forrester          1      0           Forrester and Keane; ``forrester_cheap`` is its cheap twin
branin             2      0           Sekishiro et al., table 1
springs            2      0           table 2, with Vanderplaats's constants and our bounds
wood               4      0           table 4
hartmann6          6      0           table 5, which reports ``-log(-y)``
box                3      1           table 7, rebuilt to match its optimum
construction       2      4           table 8, rebuilt to match its optimum
engine             5      9           Gano et al., after Wagner and Papalambros; our bounds
ridge              2      1           Ghoreishi et al., eq. 26
camel, bird        2      0           eqs. 27 and 28, minimized
rosenbrock(d)      d      0           eq. 29, minimized
zdt1(d), zdt2(d)   d      0           two objectives, with a convex and a concave front
================== ====== =========== ==========================================================

The papers' other problems are not defined in them, and are not here.
"""

from functools import partial as _partial

from sklearn_surrogates.problems import _functions
from sklearn_surrogates.problems._problem import Problem

__all__ = [
    "Problem",
    "bird",
    "box",
    "branin",
    "camel",
    "construction",
    "engine",
    "forrester",
    "forrester_cheap",
    "hartmann6",
    "ridge",
    "rosenbrock",
    "springs",
    "wood",
    "zdt1",
    "zdt2",
]

forrester = Problem("forrester", _functions.forrester, [(0, 1)], -6.020740056, (0.757249,))
forrester_cheap = Problem(
    "forrester_cheap", _functions.forrester_cheap, [(0, 1)], 0.6650951, (0.092393,)
)
branin = Problem("branin", _functions.branin, [(-5, 10), (0, 15)], 0.3978873577, (3.141593, 2.275))
springs = Problem("springs", _functions.springs, [(-12, 12)] * 2, -41.8082298, (8.63207, 4.53191))
wood = Problem("wood", _functions.wood, [(-10, 10)] * 4, 0.0, (1, 1, 1, 1))
hartmann6 = Problem(
    "hartmann6",
    _functions.hartmann6,
    [(0, 1)] * 6,
    -3.322368011,
    (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301),
)
box = Problem("box", _functions.box, [(0.1, 5)] * 3, 12.0, (2, 1, 1), n_constraints=1)
construction = Problem(
    "construction",
    _functions.construction,
    [(0, 10_000)] * 2,
    190_000 / 3,
    (10_000 / 3, 20_000 / 3),
    n_constraints=4,
)
engine = Problem(
    "engine",
    _functions.engine,
    [(70, 90), (6, 12), (20, 50), (20, 50), (3000, 8000)],
    55.668,
    (83.333333, 9.45, 30.992714, 37.340619, 6072),
    n_constraints=9,
    maximize=True,
    x0=(75, 6.42, 26, 39, 7500),
)
ridge = Problem(
    "ridge", _functions.ridge, [(-5, 5)] * 2, 100.0, (-5, -5), n_constraints=1, maximize=True
)
camel = Problem("camel", _functions.camel, [(-3, 3), (-2, 2)], -1.031628453, (0.089842, -0.712656))
bird = Problem("bird", _functions.bird, [(-10, 0), (-6.5, 0)], -106.7645367, (-3.130247, -1.582142))


def rosenbrock(d: int = 2) -> Problem:
    """Rosenbrock's valley in ``d`` inputs."""
    return Problem("rosenbrock", _functions.rosenbrock, [(-2.048, 2.048)] * d, 0.0, (1.0,) * d)


def zdt1(d: int = 4) -> Problem:
    """Two objectives of ``d`` inputs, with the convex front ``y1 = 1 - sqrt(y0)``."""
    return Problem("zdt1", _partial(_functions.zdt, power=0.5), [(0, 1)] * d, n_objectives=2)


def zdt2(d: int = 4) -> Problem:
    """Two objectives of ``d`` inputs, with the concave front ``y1 = 1 - y0**2``."""
    return Problem("zdt2", _partial(_functions.zdt, power=2), [(0, 1)] * d, n_objectives=2)
