"""Random sequences of calls, against a plain list of what was told."""

import json
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from sklearn_surrogates.optimize import EGO, Categorical, Integer, Real

BOUNDS = {
    "kind": Categorical(["tube", frozenset({"bar", "rib"})]),
    "n": Integer(1, 4),
    "wall": Real(0, 1, when={"n": [3, 4]}),
    "span": (3, 3),
    "a": (0, 1),
}
REVISIONS = [{"span": (1, 6)}, {"span": (5, 5)}, {"n": (1, 2)}, {"n": (1, 9)}, {"wall": (2, 3)}]
COLUMNS = [*BOUNDS, "y", "stress", "mass", "job", "discarded"]
SEEDS = st.integers(0, 10**6).map(np.random.default_rng)


class Study(RuleBasedStateMachine):
    @initialize(has_journal=st.booleans(), costs=st.sampled_from([None, [1, 10]]))
    def start(self, has_journal, costs):
        self.folder = Path(tempfile.mkdtemp())
        self.path = self.folder / "study.jsonl" if has_journal else None
        # A large design keeps every ask free of fits.
        self.options = {"n_constraints": 2, "n_initial": 60, "costs": costs, "random_state": 0}
        self.optimizer = EGO(BOUNDS, journal=self.path, **self.options)
        self.told, self.pending, self.count = [], [], 0

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    def outcome(self, x, is_failure=False):
        self.count += 1
        y = None if is_failure else float(self.count)
        limits = {"stress": -self.count, "mass": -100 * self.count}
        self.told.append(x | limits | {"y": y, "job": f"j{self.count}", "discarded": False})
        return self.told[-1]

    def tell(self, rows, rng):
        table = pd.DataFrame(rows, index=[row["job"] for row in rows]).reindex(columns=COLUMNS)
        limits = list(rng.permutation(["stress", "mass"]))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* outside the bounds")
            self.optimizer.tell(
                table[list(rng.permutation(list(BOUNDS)))],
                table["y"].sample(frac=1, random_state=rng),
                constraints=table[limits].sample(frac=1, random_state=rng),
                extras=table[["job"]].sample(frac=1, random_state=rng),
            )

    @rule(n=st.integers(1, 3))
    def ask(self, n):
        self.pending += self.optimizer.ask(n)

    @precondition(lambda self: self.pending)
    @rule(rng=SEEDS)
    def tell_asked(self, rng):
        order = rng.permutation(len(self.pending))[: rng.integers(1, 4)]
        self.tell([self.outcome(self.pending[i], rng.random() < 0.2) for i in order], rng)
        self.pending = [x for i, x in enumerate(self.pending) if i not in order]

    @precondition(lambda self: self.pending)
    @rule(rng=SEEDS)
    def tell_at_another_span(self, rng):
        self.tell([self.outcome(self.pending[0] | {"span": rng.uniform(7, 8)})], rng)

    @rule(extra=st.sampled_from([Path("a"), [1, [2]], np.ones(2), object()]))
    def run(self, extra):
        def simulate(x):
            row = self.outcome(x)
            self.pending = [point for point in self.pending if point != x]
            limits, extras = (
                {k: row[k] for k in ("mass", "stress")},
                {"job": row["job"], "e": extra},
            )
            return {"y": row["y"], "constraints": limits, "extras": extras, "gradients": [0]}

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A run is stored")
            self.optimizer.run(lambda x, *level: simulate(x), len(self.told) + 1)

    @precondition(lambda self: self.told)
    @rule(rng=SEEDS)
    def discard(self, rng):
        row = self.told[rng.integers(len(self.told))]
        history = pd.DataFrame(self.optimizer.result().history).sample(frac=1, random_state=rng)
        self.optimizer.discard(history["job"] == row["job"])
        row["discarded"] = True

    @rule(bounds=st.sampled_from(REVISIONS))
    def set_bounds(self, bounds):
        self.optimizer.set_bounds(bounds)

    @rule()
    def pickle(self):
        self.optimizer.close()
        self.optimizer = pickle.loads(pickle.dumps(self.optimizer))

    @precondition(lambda self: self.path)
    @rule(with_last_bounds=st.booleans())
    def reopen(self, with_last_bounds):
        self.optimizer.close()
        bounds = self.optimizer.result().bounds if with_last_bounds else BOUNDS
        self.optimizer = EGO(bounds, journal=self.path, **self.options)

    @precondition(lambda self: self.path and self.told)
    @rule(rng=SEEDS)
    def delete_a_tell(self, rng):
        lines = self.path.read_text().splitlines(keepends=True)
        i = rng.choice([i for i, line in enumerate(lines) if '"event": "tell"' in line])
        gone = {run["extras"]["job"] for run in json.loads(lines.pop(i))["runs"]}
        self.path.write_text("".join(lines))
        self.optimizer.close()
        self.optimizer = EGO(BOUNDS, journal=self.path, **self.options)
        points = [{k: r[k] for k in BOUNDS if k in r} for r in self.told if r["job"] in gone]
        self.told = [row for row in self.told if row["job"] not in gone]
        # What those runs answered is pending again.
        assert all(x in self.pending + points for x in self.optimizer.pending)
        self.pending = self.optimizer.pending

    @invariant()
    def the_history_is_what_was_told(self):
        assert self.optimizer.pending == self.pending
        result = self.optimizer.result()
        assert result.nfev == len(self.told)
        for name in COLUMNS if self.told else []:
            found = [None if pd.isna(value) else value for value in result.history[name]]
            assert found == [row.get(name) for row in self.told], name
        if result.success:
            (best,) = [row for row in self.told if row["y"] == result.fun]
            assert result.x.items() <= best.items() and not best["discarded"]


TestStudy = Study.TestCase
TestStudy.settings = settings(stateful_step_count=25)
