"""Drive a run without Pyro's `MCMC`, and take its draws a whole batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch_bdl.core.threads import threads_for
from torch_bdl.program.native.scratch import release_scratch
from torch_bdl.run.launch import Request, launch
from torch_bdl.run.options import Options
from torch_bdl.run.run import Run
from torch_bdl.sampler.engine import Engine
from torch_bdl.target import Target


@contextmanager
def running(target: Target, engine: Engine, options: Options, request: Request) -> Iterator[Run]:
    """Start or resume a run, and warm it up. Save and close it however the block ends.

    In the block, `run.draw_batch()` gives the next batch of draws, and `run.report()` describes
    those so far. Call this from an `entry_point`, with inference mode off.
    """
    with threads_for(target.threaded):
        run = launch(target, engine, options, request)
        try:
            while not run.state.progress.warm:
                run.warm_up()
            yield run
        finally:
            release_scratch()
            run.close(abandoned=False)
