"""LoRA adapters on a pretrained text encoder: `fit_network` against an ensemble in the same time.

    pip install transformers peft
    python -m benchmarks.networks_adapters [SPLITS] [--default] [--bfloat16] [--cpu-clock]

The texts and the module are those of examples/network_adapters.py. One member is trained by AdamW
and timed. The ensemble has five such members, and `fit_network` gets five times that time. Both
have the same 200 rows, and hold out the same 40 to choose their temperature. The texts have 8
tokens and four classes, and each split has 200 test rows.
"""

import argparse
import math
import time

import torch
from torch.nn.functional import cross_entropy, nll_loss

from examples.network_adapters import Classifier, labelled_texts
from torch_bdl import fit_network

ROWS, HELD_OUT, TEST_ROWS, TOKENS = 200, 40, 200, 8
MEMBERS, EPOCHS, BATCH_SIZE = 5, 4, 16
# The new head needs a higher learning rate than the adapters.
ADAPTER_RATE, HEAD_RATE = 2e-3, 1e-2


def rows_of(x, rows):
    return tuple(part[rows] for part in x)


def train(module, x, y):
    adapters = [weight for weight in module.body.parameters() if weight.requires_grad]
    optimiser = torch.optim.AdamW([{"params": adapters}, {"params": module.head.parameters()}])
    steps = EPOCHS * math.ceil(len(y) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [ADAPTER_RATE, HEAD_RATE], steps)
    module.train()
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(y)).split(BATCH_SIZE):
            optimiser.zero_grad()
            cross_entropy(module(*rows_of(x, rows)), y[rows]).backward()
            optimiser.step()
            schedule.step()
    module.eval()


def ensemble(x, y, dtype):
    """Return the calibrated test NLL, and the mean seconds and CPU seconds to train a member."""
    # Put first the rows that `fit_network` holds out.
    order = torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))
    order = torch.cat([order, torch.arange(ROWS, len(y))])
    x, y = rows_of(x, order), y[order]
    members, seconds, cpu_seconds = [], 0.0, 0.0
    for _ in range(MEMBERS):
        module = Classifier(dtype)
        began, cpu_began = time.perf_counter(), time.process_time()
        train(module, rows_of(x, slice(HELD_OUT, ROWS)), y[HELD_OUT:ROWS])
        seconds += time.perf_counter() - began
        cpu_seconds += time.process_time() - cpu_began
        with torch.no_grad():
            parts = (module(*rows_of(x, rows)) for rows in (slice(HELD_OUT), slice(ROWS, None)))
            members.append(torch.cat(list(parts)).log_softmax(1))
    held_out, test = torch.stack(members).logsumexp(0).tensor_split([HELD_OUT])
    powers = [2 ** (step / 16) for step in range(-32, 37)]
    power = min(powers, key=lambda power: cross_entropy(power * held_out, y[:HELD_OUT]))
    return float(cross_entropy(power * test, y[ROWS:])), seconds / MEMBERS, cpu_seconds / MEMBERS


def ours(x, y, dtype, max_seconds):
    """Return the test NLL, and the seconds and CPU seconds of the fit."""
    module, data = Classifier(dtype), (rows_of(x, slice(ROWS)), y[:ROWS])
    began, cpu_began = time.perf_counter(), time.process_time()
    posterior = fit_network(
        module, data, "categorical", max_seconds=max_seconds, disable_progbar=True
    )
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
    logits = posterior.predict(rows_of(x, slice(ROWS, None))).logits
    return float(nll_loss(logits, y[ROWS:])), seconds, cpu_seconds


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("splits", nargs="?", type=int, default=5)
    parser.add_argument("--default", action="store_true", help="fit with no max_seconds")
    parser.add_argument("--bfloat16", action="store_true", help="for the frozen body")
    parser.add_argument("--cpu-clock", action="store_true", help="for a busy machine")
    arguments = parser.parse_args()
    if arguments.cpu_clock:
        time.perf_counter = time.process_time
    dtype = torch.bfloat16 if arguments.bfloat16 else torch.float32
    inputs, labels = labelled_texts(TOKENS)
    gaps = []
    for split in range(arguments.splits):
        torch.manual_seed(split)
        rows = torch.randperm(len(labels))[: ROWS + TEST_ROWS]
        x, y = rows_of(inputs, rows), labels[rows]
        theirs, seconds, cpu_seconds = ensemble(x, y, dtype)
        limit = MEMBERS * seconds
        nll, taken, cpu_taken = ours(x, y, dtype, None if arguments.default else limit)
        gaps.append(theirs - nll)
        print(
            f"split {split}: ensemble {theirs:.3f} in {limit:.0f} s ({MEMBERS * cpu_seconds:.0f} "
            f"CPU), ours {nll:.3f} in {taken:.0f} s ({cpu_taken:.0f} CPU)",
            flush=True,
        )
    gaps = torch.tensor(gaps)
    error = gaps.std() / math.sqrt(len(gaps))
    print(f"the ensemble's NLL minus ours: {gaps.mean():+.3f} ± {error:.3f}")


if __name__ == "__main__":
    main()
