"""Internal. The diagnostics of a run, and the `Report` that shows them to the user.

Start with `report.py`, the result, and `write.py`, which builds it. During a run `journal.py` and
`ledger.py` keep running sums. `estimates.py` turns those into ESS and R-hat, and `checks.py` into
warnings. Each particle counts as a chain, and a batch of draws has one draw from each particle.
"""
