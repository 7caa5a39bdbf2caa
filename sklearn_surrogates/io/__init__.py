"""Models that leave Python: a file that holds no code, and source code that needs no library."""

from sklearn_surrogates.io._export import export
from sklearn_surrogates.io._file import load, save

__all__ = ["export", "load", "save"]
