"""Compare a trial with a base on the same generated cases, and print the paired differences.

    ablate.py fits --base HEAD                       the work tree against a commit
    ablate.py searches --base v1 --trial v2          two commits
    ablate.py fits --set module._NAME=4              one constant changed
    ablate.py searches --off module.function=False   one function made to return at once
    ablate.py fits --method "Kriging(outliers=False)" --base-method Kriging

Each side is the work tree unless a commit is named. Positive differences favour the trial.
"""

import argparse
import ast
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import _random_fits
import _random_searches
import numpy as np
from _paired import report
from _variants import PROJECT, copy_package, set_value, switch_off
from tqdm import tqdm

KINDS = {"fits": _random_fits, "searches": _random_searches}
DEFAULT_CASES = {"fits": 20, "searches": 6}
CACHE = Path(os.environ.get("ABLATE_CACHE", PROJECT / ".ablate_cache"))
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def traits_of(kind, family, seed, fixed):
    """The case's traits, and the generator that makes the rest of it."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    return KINDS[kind].traits(rng) | fixed, rng


def generate(kind, family, seed, **fixed):
    """A case, which depends on these arguments alone."""
    traits, rng = traits_of(kind, family, seed, fixed)
    return KINDS[kind].FAMILIES[family](rng, **traits)


def parse_method(text):
    """A class's name and its arguments, from "Name" or "Name(argument=value)"."""
    import sklearn_surrogates as ss

    name, bracket, rest = text.partition("(")
    return name, eval(f"dict({rest}", vars(ss.optimize) | vars(ss)) if bracket else {}


def outcome_of(kind, family, seed, fixed, method):
    outcome = {"seconds": 0.0}
    try:
        case, start = generate(kind, family, seed, **fixed), time.process_time()
        scores = KINDS[kind].solve(case, *parse_method(method))
        outcome["seconds"] = time.process_time() - start
        if not np.isfinite(list(scores.values())).all():
            raise FloatingPointError("The scores are not all finite.")
    except Exception as error:
        return outcome | {"error": f"{type(error).__name__}: {error}"}
    return outcome | {"scores": {name: float(score) for name, score in scores.items()}}


def serve():
    """A worker: each line of its input is a case, and each line of its output an outcome."""
    replies, sys.stdout = sys.stdout, sys.stderr
    warnings.simplefilter("ignore")
    parse_method("")  # The import is not to count as the first case's time.
    print("ready", file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(outcome_of(*json.loads(line))), file=replies, flush=True)


class Side:
    """A copy of the package with a method: a worker for each thread, and the outcomes so far."""

    def __init__(self, folder, method, options):
        self.folder, self.method, self.options, self.workers = folder, method, options, {}
        # Outcomes hold for as long as the package, the cases and the dependencies are the same.
        here = Path(__file__)
        files = [*sorted(folder.rglob("*.py")), here, *sorted(here.parent.glob("_random_*.py"))]
        versions = [version(name) for name in ("numpy", "scipy", "scikit-learn")]
        setting = repr([options.kind, method, sorted(options.fix.items()), versions]).encode()
        digest = hashlib.sha256(b"\0".join([setting, *map(Path.read_bytes, files)])).hexdigest()
        self.cache, self.known = CACHE / f"{digest[:20]}.jsonl", {}
        if self.cache.exists() and not options.fresh:
            records = map(json.loads, self.cache.read_text().splitlines())
            self.known = {(family, seed): outcome for family, seed, outcome in records}

    def outcome(self, family, seed):
        kind, fixed = self.options.kind, self.options.fix
        traits = {"traits": traits_of(kind, family, seed, fixed)[0]}
        if (family, seed) in self.known:
            return self.known[family, seed] | traits
        worker = self._worker()
        print(json.dumps([kind, family, seed, fixed, self.method]), file=worker.stdin, flush=True)
        if not (reply := worker.stdout.readline()):
            del self.workers[threading.get_ident()]
            return traits | {"seconds": 0.0, "error": f"The worker died with code {worker.wait()}."}
        with self.cache.open("a") as file:
            file.write(json.dumps([family, seed, outcome := json.loads(reply)]) + "\n")
        return outcome | traits

    def _worker(self):
        if (thread := threading.get_ident()) not in self.workers:
            self.workers[thread] = subprocess.Popen(
                [sys.executable, __file__, "--serve"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | ONE_THREAD | {"PYTHONPATH": str(self.folder)},
            )
            if not self.workers[thread].stdout.readline():
                raise ImportError(f"The {self.folder.name}'s package cannot be imported.")
        return self.workers[thread]

    def close(self):
        for worker in self.workers.values():
            worker.kill()
            worker.communicate()


def literal(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def parse_options(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n\n".join(f"{name}: {' '.join(kind.FAMILIES)}" for name, kind in KINDS.items()),
    )
    add, several = parser.add_argument, {"nargs": "+", "action": "extend", "default": []}
    add("kind", choices=KINDS)
    add("--base", metavar="COMMIT")
    add("--trial", metavar="COMMIT")
    add("--set", metavar="MODULE.NAME=VALUE", help="a constant of the trial", **several)
    add("--off", metavar="MODULE.FUNCTION[=RESULT]", help="RESULT may use its arguments", **several)
    add("--method", default="", help="a regressor or optimizer, such as \"EGO(infill='pi')\"")
    add("--base-method", help="if it differs from --method")
    add("--family", help="default: all of those below", **several)
    add("--cases", type=int, help=f"for each family; default: {DEFAULT_CASES}")
    add("--first-seed", type=int, default=0)
    add("--fix", metavar="TRAIT=VALUE", help="such as inputs=3 or design=grid", **several)
    add("--by", default="family", help="the trait that groups the table")
    add("--worst", type=int, default=0, help="list this many cases that lost most")
    add("--jobs", type=int, default=1)
    add("--fresh", action="store_true", help="ignore the cache, to time the sides in turns")
    options = parser.parse_args(arguments)
    kind = KINDS[options.kind]
    options.fix = {k: literal(v) for k, _, v in (text.partition("=") for text in options.fix)}
    options.family = options.family or list(kind.FAMILIES)
    traits = traits_of(options.kind, "", 0, {})[0]
    if unknown := set(options.family) - set(kind.FAMILIES):
        parser.error(f"unknown families {sorted(unknown)}; there are {', '.join(kind.FAMILIES)}")
    if unknown := {*options.fix, *{options.by} - {"family"}} - set(traits):
        parser.error(f"unknown traits {sorted(unknown)}; there are {', '.join(traits)}")
    return options


def compare(options):
    """The outcomes of the base and of the trial, by family and seed."""
    n = options.cases or DEFAULT_CASES[options.kind]
    keys = [(family, options.first_seed + i) for family in options.family for i in range(n)]
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        base, trial = Path(scratch, "base"), Path(scratch, "trial")
        copy_package(options.base, base)
        copy_package(options.trial, trial)
        for change in options.set:
            set_value(trial, change)
        for change in options.off:
            switch_off(trial, change)
        base_method = options.method if options.base_method is None else options.base_method
        sides = Side(base, base_method, options), Side(trial, options.method, options)
        pool = ThreadPoolExecutor(options.jobs)
        try:
            pairs = pool.map(lambda key: [side.outcome(*key) for side in sides], keys)
            pairs = list(tqdm(pairs, total=len(keys), leave=False, disable=None))
        finally:
            pool.shutdown(cancel_futures=True)
            for side in sides:
                side.close()
    return [dict(zip(keys, outcomes)) for outcomes in zip(*pairs)]


def main(arguments):
    options = parse_options(arguments)
    base, trial = compare(options)
    print(*report(base, trial, KINDS[options.kind].METRICS, options.by, options.worst), sep="\n")
    return any("error" in trial[key] and "error" not in base[key] for key in base)


if __name__ == "__main__":
    sys.exit(serve() if sys.argv[1:] == ["--serve"] else main(sys.argv[1:]))
