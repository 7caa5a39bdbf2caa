"""How a study stands, for people: as text, as a table for spreadsheets, and as a page.

`status` says it once, in sections, which `text` and `page` lay out. `figures` picks the plots.
"""

from .page import page
from .spreadsheet import as_csv
from .status import printable
from .text import as_text
