"""What thinning to eight draws costs on Fashion-MNIST, and how fast the resulting module is.

    python -m benchmarks.networks_shipped

It makes one default fit of a 784-100-10 network. Times are CPU time on one thread: the median of
rounds in which the two modules take turns.
"""

import argparse
import math
import statistics
import tempfile
import time
from pathlib import Path

import torch
from torch import nn

from benchmarks.networks_data import case
from torch_bdl import fit_network, load_posterior

DRAWS, ROUNDS = 8, 21


class PlainEnsemble(nn.Module):
    """What a user would write for eight members."""

    def __init__(self, members):
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, x):
        return torch.stack([member(x) for member in self.members]).softmax(-1).mean(0)


def saved_and_loaded(posterior, module):
    """Return the posterior as read from a file, and that file's size in MB."""
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder, "posterior.pt"))
        return load_posterior(path, module), path.stat().st_size / 1e6


def print_scores(task, posterior, thinned):
    x, y = task.test
    loaded, size = saved_and_loaded(posterior, task.build())
    rows = {
        repr(posterior): (posterior, size),
        f"thin({DRAWS})": saved_and_loaded(thinned, task.build()),
        f"thin({DRAWS}) after loading": saved_and_loaded(loaded.thin(DRAWS), task.build()),
    }
    whole = posterior.predict(x).log_prob(y)
    print("| posterior | MB | test NLL | loss, with its paired standard error |")
    for name, (each, megabytes) in rows.items():
        scores = each.predict(x).log_prob(y)
        loss, error = (whole - scores).mean(), (whole - scores).std() / math.sqrt(len(y))
        print(f"| {name} | {megabytes:.1f} | {-scores.mean():.4f} | {loss:+.4f} ± {error:.4f} |")


@torch.no_grad()
def print_times(task, thinned):
    members = [task.build() for _ in range(DRAWS)]
    for draw, member in enumerate(members):
        member.load_state_dict({name: values[draw] for name, values in thinned.samples.items()})
    modules = thinned.as_module(), PlainEnsemble(members).eval()
    print("| rows | as_module(), ms | plain members, ms | ratio |")
    for rows, calls in ((1, 200), (1000, 4)):
        x, seconds = task.test[0][:rows], ([], [])
        for _ in range(ROUNDS):
            for module, times in zip(modules, seconds, strict=True):
                started = time.process_time()
                for _ in range(calls):
                    module(x)
                times.append((time.process_time() - started) / calls)
        ours, plain = (1000 * statistics.median(times) for times in seconds)
        print(f"| {rows} | {ours:.3f} | {plain:.3f} | {ours / plain:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--save", help="a file for the whole posterior")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    task = case("fashion")
    posterior = fit_network(
        task.build(), task.train, task.likelihood, effort=options.effort, disable_progbar=True
    )
    if options.save:
        posterior.save(options.save)
    started = time.process_time()
    thinned = posterior.thin(DRAWS)
    print(f"The fit took {started:.0f} s, and thinning {time.process_time() - started:.1f} s.")
    print_scores(task, posterior, thinned)
    print_times(task, thinned)


if __name__ == "__main__":
    main()
