"""Timing and printing for the benchmarks."""

import argparse
import time

import numpy as np


def timed(call, *args, **kwargs):
    """The result of the call, and its seconds."""
    start = time.perf_counter()
    return call(*args, **kwargs), time.perf_counter() - start


def accuracy(mean, std, truth):
    """RMS error over the target's deviation, and the share inside the 95 % interval."""
    misses = np.abs(mean - truth)
    return np.sqrt(np.mean(misses**2)) / truth.std(), np.mean(misses <= 1.96 * std)


def heading(title, *columns):
    print(f"\n{title}")
    row("", *columns)


def row(label, *cells):
    texts = [cell if isinstance(cell, str) else f"{cell:.6g}" for cell in cells]
    print(f"  {label:26}" + "".join(f"{text:>13}" for text in texts), flush=True)


def short(number):
    return f"{number:.3g}"


def run_sections(sections, description):
    """Run the functions that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; default: all")
    names = parser.parse_args().sections or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    for name in names:
        by_name[name]()
