"""Calls the code that `io.export` writes, as its users would."""

import ctypes
import re
import runpy
import shutil
import subprocess

import numpy as np

COMPILER = shutil.which("cc") or shutil.which("gcc")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def compile_c(*arguments):
    done = subprocess.run([COMPILER, *STRICT, *map(str, arguments), "-lm"], capture_output=True)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]


class Library:
    """The C files, compiled into one shared library. Each is known only by its header."""

    def __init__(self, *paths, flags=("-O0",)):
        compile_c(*flags, "-shared", "-fPIC", *paths, "-o", built := paths[0].with_suffix(".so"))
        self.library = ctypes.CDLL(str(built))
        self.headers = {path.stem: path.read_text("utf-8").partition("*/")[0] for path in paths}

    def labels(self, stem):
        """By input, the text of each category's label, in the order of their indices."""
        blocks = re.findall(r"x\[(\d+)\].*: a category\n((?: \* +\d+ = .*\n)+)", self.headers[stem])
        pattern = r" \* +\d+ = (.*?)(?: \(no row has it\))?\n"
        return {int(j): re.findall(pattern, block) for j, block in blocks}

    def coded(self, stem, rows):
        labels = self.labels(stem)
        return [
            [labels[j].index(repr(v)) if j in labels else v for j, v in enumerate(row)]
            for row in np.array(rows, dtype=object).tolist()
        ]

    def call(self, stem, x, with_std=True):
        """Means, stds and return codes for rows of numbers."""
        function = getattr(self.library, re.search(r"int (\w+)\(", self.headers[stem])[1])
        function.argtypes = [ctypes.c_void_p] * 3
        x, m = (
            np.array(x, float, order="C"),
            int(re.search(r"Outputs \((\d+)", self.headers[stem])[1]),
        )
        means, stds = np.full((2, len(x), m), -7.0)
        codes = [
            function(point.ctypes.data, mean.ctypes.data, std.ctypes.data if with_std else None)
            for point, mean, std in zip(x, means, stds)
        ]
        return means, stds, np.array(codes)


def module(path):
    return runpy.run_path(str(path))


def misses(found, wanted, y):
    """The worst errors: of the mean over the output's range, and of the std over the std.

    A std below 1e-6 of the range is round-off, in `predict` too, and counts as that much.
    """
    y = np.asarray(y, float).reshape(len(y), -1)
    ranges = np.nanmax(y, axis=0) - np.nanmin(y, axis=0)
    ranges = np.where(ranges > 0, ranges, np.nanmax(np.abs(y), axis=0) + ~y.any(axis=0))
    (mean, std), (true_mean, true_std) = (
        [np.reshape(part, (-1, len(ranges))) for part in pair[:2]] for pair in (found, wanted)
    )
    relative = np.abs(std - true_std) / np.maximum(true_std, 1e-6 * ranges)
    return np.max(np.abs(mean - true_mean) / ranges), np.max(relative)
