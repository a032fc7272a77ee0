"""Saving and loading runs.

Start at `schema.py`, which defines the current format. `format1.py` converts format 1 to it, and
`file.py` reads, writes and locks the checkpoint file.
"""
