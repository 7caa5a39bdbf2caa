"""The main job, for an installed copy that has only the core dependencies."""

from importlib.resources import files

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import minimize
from sklearn_surrogates.problems import springs

package = files("sklearn_surrogates")
assert "site-packages" in str(package) and (package / "py.typed").is_file()

result = minimize(springs, springs.bounds, max_evals=36, journal="study.jsonl", random_state=0)
assert result.fun < springs.optimum + 1e-3
mean, std = result.surrogate.predict([result.x], return_std=True)
assert abs(mean[0] - result.fun) < 0.1 and 0 <= std[0] < 1

try:
    plot.convergence(result)
except ImportError as error:
    assert "extra 'plot'" in str(error)
else:
    raise AssertionError("matplotlib came with the core dependencies")
print("The installed package works.")
