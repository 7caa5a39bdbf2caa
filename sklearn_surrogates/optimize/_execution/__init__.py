"""The loop of `run`, and its workers."""

from .runner import Runner, Status, Task
from .transport import Failure
