"""One default run of Stan for converged.py, on a program in stan/, through stanli.

The job comes on stdin, the figures go to stdout, and the draws go to a file.
"""

import contextlib
import io
import json
import sys
import time
from pathlib import Path

import numpy as np
import stanli


class SamplingClock(io.TextIOBase):
    """Reads Stan's progress lines, and adds up the CPU seconds that end in a line of sampling."""

    def __init__(self):
        self.seconds, self.last_line = 0.0, time.process_time()

    def write(self, text):
        if "Iteration:" in text:
            now = time.process_time()
            if "(Sampling)" in text:
                self.seconds += now - self.last_line
            self.last_line = now
        return len(text)


def main():
    job = json.load(sys.stdin)
    program = Path(__file__).with_name("stan") / f"{job['model']}.stan"
    start = time.process_time()
    model = stanli.Model(stan_file=program, data=job["data"], seed=job["seed"])
    setup = time.process_time() - start
    # The chains take turns, so that the time between two lines belongs to one phase of one chain.
    # The draws are the same as in parallel.
    with contextlib.redirect_stdout(SamplingClock()) as sampling:
        fit = model.sample(seed=job["seed"], parallel_chains=1, refresh=1000)
    cpu = time.process_time() - start
    np.save(sys.argv[1], fit.draws())  # The programs declare nothing but parameters to save.
    figures = {
        "cpu": cpu,
        "setup": setup,
        "warm-up": cpu - setup - sampling.seconds,
        "sampling": sampling.seconds,
        "divergences": int(fit.divergences.sum()),
        "depth limits": int(fit.max_treedepth_hits.sum()),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
