"""The tool that decides whether a rule pays: its statistics, its pairing and its cases."""

import _random_fits
import _random_searches
import _variants
import ablate
import numpy as np
import pytest
from _paired import Difference, report
from scipy import integrate, stats


def test_the_standard_error_is_that_of_a_paired_t_test(rng):
    base = rng.normal(size=30)
    trial = base + rng.normal(0.1, 0.1, 30)
    found = Difference.of(trial - base)
    assert found.mean / found.standard_error == pytest.approx(stats.ttest_rel(trial, base)[0])
    assert (found.verdict, Difference.of(base - trial).verdict) == ("gain", "LOSS")


def test_chance_is_marked_about_once_in_twenty(rng):
    marks = [Difference.of(gains).verdict != "" for gains in rng.normal(size=(2000, 40))]
    assert np.mean(marks) == pytest.approx(0.05, abs=0.015)


def test_cases_are_paired_by_key_and_those_that_raise_are_shown():
    def outcomes(errors, seconds):
        return {
            ("bowl", seed): {"traits": {}, "seconds": seconds, "scores": {"error": error}}
            for seed, error in errors.items()
        }

    base = outcomes({seed: 10.0 * seed for seed in range(7)}, 1.0)
    trial = outcomes({seed: 10.0 * seed - 1 for seed in reversed(range(7))}, 2.0)
    trial["bowl", 6] = {"traits": {}, "seconds": 0.0, "error": "ValueError: no"}
    lines = list(report(base, trial, {"error": -1}))
    assert " ".join(lines[1].split()) == "bowl 6 6 0/1 25.00 +1.000 ±0.000 gain 2.00"
    assert lines[-1] == "trial raised on bowl 6: ValueError: no"


def test_the_scores_of_a_band_are_their_definitions():
    truth, law = np.array([-1.0, 1.0]), stats.norm(0, 0.4)
    found = _random_fits.scores(np.zeros(2), np.full(2, 0.4), truth, truth)
    below = integrate.quad(lambda t: law.cdf(t) ** 2, -9, 1)[0]
    above = integrate.quad(lambda t: law.sf(t) ** 2, 1, 9)[0]
    low, high = law.interval(0.95)
    assert 10 ** found["log_crps"] == pytest.approx(below + above)
    assert 10 ** found["log_interval"] == pytest.approx(high - low + 40 * (1 - high))
    assert (found["coverage"], 10 ** found["log_worst_z"]) == pytest.approx((0, 2.5))


@pytest.mark.parametrize("design", _random_fits.DESIGNS)
def test_a_fit_depends_on_its_seed_alone(design):
    for seed, family in enumerate(_random_fits.FAMILIES):
        a, b, c = (ablate.generate("fits", family, seed + s, design=design) for s in (0, 0, 1))
        assert np.array_equal(a.y, b.y) and not np.array_equal(a.y, c.y)
        assert np.isfinite(a.y).all() and len(a.X) == len(a.y) and a.truth.std() > 0


@pytest.mark.parametrize("family", sorted(set(_random_searches.FAMILIES) - {"mixed", "table"}))
def test_no_point_beats_the_optimum_of_a_search(family, rng):
    case = ablate.generate("searches", family, 0, inputs=2)
    regrets = np.array([case.regret(x) for x in rng.random((300, 2))])
    assert regrets.min() >= 0 and (regrets.min() < 0.3 or "n_constraints" in case.options)


@pytest.mark.parametrize("seed", range(5))
def test_no_feasible_point_is_below_the_constrained_optimum(seed, rng):
    case = ablate.generate("searches", "constrained", seed, inputs=2)
    runs = [case.run(x) for x in rng.random((1000, 2))]
    assert 0 < min(run["y"] for run in runs if max(run["constraints"]) <= 0) < 0.3
    assert min(run["y"] for run in runs) < 0


RULES = """
_A, _B = 1, 2
_TWICE = 2 * _B
class Rule:
    def apply(self, x, b=_B):
        return x + b
"""


def test_a_change_reaches_what_derives_from_it(tmp_path):
    path = tmp_path / "sklearn_surrogates" / "part" / "rules.py"
    path.parent.mkdir(parents=True)
    path.write_text(RULES)
    _variants.set_value(tmp_path, "part.rules._B=5")
    exec(path.read_text(), names := {})
    assert (names["_A"], names["_TWICE"], names["Rule"]().apply(1)) == (1, 10, 6)
    _variants.switch_off(tmp_path, "part.rules.Rule.apply=-x")
    exec(path.read_text(), names := {})
    assert names["Rule"]().apply(1) == -1
    with pytest.raises(ValueError, match="does not define _C"):
        _variants.set_value(tmp_path, "part.rules._C=5")


def test_only_the_trial_is_changed_and_the_base_is_computed_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ablate, "CACHE", tmp_path)
    arguments = ["fits", "--family", "smooth", "--cases", "2", "--method", "PolynomialRegressor"]
    assert ablate.main([*arguments, "--off", "models._polynomial.PolynomialRegressor._publish=1/0"])
    printed = capsys.readouterr().out
    assert "trial raised on smooth 1: ZeroDivisionError" in printed and "base raised" not in printed
    monkeypatch.delattr(ablate.Side, "_worker")
    base, trial = ablate.compare(ablate.parse_options(arguments))
    assert base == trial and all("scores" in outcome for outcome in base.values())
