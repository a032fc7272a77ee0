"""Internal. One run of the kernel, from checking its options to returning draws.

Start at `launch.py`, which starts or resumes a run. `run.py` then turns the sweeps of `loop.py`
into draws, and `driver.py` takes them without Pyro's `MCMC`. `options.py` checks the arguments, and
`stored/` has the checkpoint formats.
"""
