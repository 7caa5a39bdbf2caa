"""
Calibrating reaction rates against a measurement
================================================

Hydrogen ignites in a reactor simulated by Cantera, and its temperature is measured over time. Three
rates are fitted to that curve. The measurement here is a simulation with known rates, plus noise.
"""

import cantera
import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import Real, calibrate

REACTIONS = {
    "branching": "H + O2 <=> O + OH",
    "propagation": "H2 + OH <=> H + H2O",
    "recombination": "H + OH + M <=> H2O + M",
}
milliseconds = np.linspace(0.02, 1.5, 50)


def temperatures(factors):
    gas = cantera.Solution("h2o2.yaml")
    gas.TPX = 1200, 1.5e5, "H2:0.04, O2:0.02, AR:0.94"
    for name, equation in REACTIONS.items():
        gas.set_multiplier(factors[name], gas.reaction_equations().index(equation))
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network, found = cantera.ReactorNet([reactor]), []
    for t in milliseconds / 1000:
        network.advance(t)
        found.append(reactor.T)
    return found


truth = {"branching": 0.7, "propagation": 1.5, "recombination": 1.8}
measured = temperatures(truth) + np.random.default_rng(0).normal(0, 4, 50)

bounds = dict.fromkeys(REACTIONS, Real(0.3, 3, log=True))
result = calibrate(temperatures, bounds, measured, sigma=4, max_evals=25, random_state=0)

for (name, value), std in zip(result.x.items(), result.std):
    print(f"{name}: {value:.2f} ± {std:.2f} (true {truth[name]})")
plot.calibration(result, grid=milliseconds)[0].set(xlabel="time, ms", ylabel="temperature, K")
plot.parameters(result)
plt.show()
