"""What the Kriging family shares. `base` fits what `arguments` asks for, or goes on by `resume`."""

from .base import KrigingBase
from .resume import Resume, journal_record, spec_of_record

__all__ = ["KrigingBase", "Resume", "journal_record", "spec_of_record"]
