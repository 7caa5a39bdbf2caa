"""The choice among the models of some function values, and the search for each."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_surrogates._gp.learning import estimation
from sklearn_surrogates._gp.learning.likelihood import Evaluation, Likelihood, Nugget
from sklearn_surrogates._gp.learning.settings import Settings
from sklearn_surrogates._gp.learning.targets import Targets
from sklearn_surrogates._gp.linalg import independent_columns
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.parameters import Block
from sklearn_surrogates._gp.prior import noise_profile
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.trends import Trend
from sklearn_surrogates._gp.shapes import rivals as shapes
from sklearn_surrogates._utils.typing import Array

# Up to this many rows, simpler rivals race the full model; with more, the priors matter little.
_RACE_ROWS = 150
# The steps of that single model's search. Later ones barely change its predictions.
SINGLE_STEPS = 16
# Each round adds a shape, or a part of one. Few functions have more.
_SHAPE_ROUNDS = 6

# On the log scale. Its prior is wide, and leans to no noise, as most simulators have none.
NUGGET = Block("nugget", 1, -7.0, -36.0, 7.0, -12.0, 10.0, reach=4.0)


def estimable(trend: Trend, F: Array) -> tuple[Trend, Array]:
    """The trend without the terms that the data cannot fix or that leave no residual."""
    if F.shape[1] == 1:
        return trend, F
    columns = independent_columns(F, max(len(F) - 2, 1))
    return trend.select(columns), F[:, columns]


def latent_noise(data: Observations, targets: Targets) -> Array | None:
    if data.noise is None:
        return None
    warp = targets.warp({})
    return data.noise / warp.stretch(warp.forward(data.y)) ** 2


def _simpler(full: Likelihood, settings: Settings) -> list[Settings]:
    """Rivals of the full model: without its effects, and without its warps."""
    start, plain = full.layout.unpack(full.layout.start), settings.without_warps()
    if "effect_variance" not in start:
        # Polynomial-like data has its optimum at long scales, behind a valley of the likelihood.
        smooth = {"nugget": np.array([-25.0]), "roughness": np.array([-15.0])}
        return [replace(plain, start=smooth | {"length": start["length"] + 1.5}, warm=True)]
    warped = "input_warp" in start or "output_warp" in start
    return [replace(settings, effects=False), *([plain] if warped else [])]


@dataclass
class Search:
    """The searches of one fit. They share a random generator and a count of evaluations."""

    rng: np.random.Generator
    n_evaluations: int = 0

    def plain(
        self, data: Observations, settings: Settings, first: Settings | None = None
    ) -> Evaluation:
        """The best model that has no shape but those of the start, which `first` may bring."""
        first = first or settings
        full, rivals, n = _likelihood(data, first), [], len(data)
        if first.cold and n > _RACE_ROWS:
            first = replace(settings, steps=min(settings.steps, SINGLE_STEPS))
        elif settings.fast and settings.explores and n <= _RACE_ROWS:
            rivals = [(_likelihood(data, how), how) for how in _simpler(full, settings)]
        at = estimation.race([(full, first), *rivals], self.rng)
        at = estimation.second_look(at, full, settings, self.rng)
        self.n_evaluations += full.n_evaluations + sum(one.n_evaluations for one, _ in rivals)
        return at

    def shaped(self, best: Evaluation, data: Observations, settings: Settings) -> Evaluation:
        """`best`, or a model with more shapes that clearly beats it."""
        for _ in range(_SHAPE_ROUNDS):
            starts = map(settings.resumed, shapes.starts(best, settings.shapes))
            if not (rivals := [(_likelihood(data, how), how) for how in starts]):
                break
            found = estimation.race(rivals, self.rng, best, shapes.improves)
            self.n_evaluations += sum(one.n_evaluations for one, _ in rivals)
            if found is best:
                break
            best = found
        return best


def trend_of(data: Observations, settings: Settings) -> tuple[Trend, Array]:
    return estimable(settings.trend, settings.trend.basis(data.U))


def _likelihood(data: Observations, settings: Settings) -> Likelihood:
    targets = Targets(data.y, settings.output_warp_for(len(data), data.noise is not None))
    form, start = settings.kernel_form(data.U), settings.start or {}
    choices = {"pairs": start["pairs"]} if form.effects and form.effects.n_pairs else {}
    profile = None
    if "noisy_inputs" in start and start["noisy_inputs"].max() < data.U.shape[1]:
        choices["noisy_inputs"] = start["noisy_inputs"]
        profile = noise_profile.features(data.U, start["noisy_inputs"])
    nuggets = [Nugget(NUGGET, np.ones(len(data)), profile)] if settings.noise == "auto" else []
    design, known = ValueDesign(data.U, form), latent_noise(data, targets)
    F = trend_of(data, settings)[1]
    return Likelihood(design, targets, F, settings.estimation, nuggets, known, choices=choices)
