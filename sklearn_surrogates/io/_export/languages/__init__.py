"""The printers: what they share in `printer`, and one file for each language."""
