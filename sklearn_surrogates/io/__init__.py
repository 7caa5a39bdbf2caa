"""Models that leave Python: a file that holds no code, and source code that needs no library."""

from sklearn_surrogates.io._file import load, save

__all__ = ["load", "save"]
