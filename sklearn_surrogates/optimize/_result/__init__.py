"""The result of a study."""

from .result import Deferred, Result, report
