"""The loop of `run`, its budget and its workers."""

from .campaign import Calls, Campaign
from .runner import Runner
