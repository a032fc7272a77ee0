"""The cost of a sweep for a frozen ResNet-18 with a sampled head, beside the head on its features.

It needs timm. Times are CPU seconds of one thread.
"""

import statistics
import time
from itertools import pairwise

import torch
from torch.utils.data import DataLoader

from examples.network_pretrained import Digits, resnet
from torch_bdl import fit_network


def timed(name, module, data):
    times, started = [], time.process_time()
    hooks = [lambda sweep: times.append(time.process_time())]
    fit = fit_network(
        module, data, "categorical", effort=0.5, hooks=hooks, disable_progbar=True, seed=0
    )
    sweep = statistics.median(later - earlier for earlier, later in pairwise(times))
    print(
        f"{name}: a sweep {sweep:.3f} s, the fit {time.process_time() - started:.0f} s",
        fit.report(),
    )
    return sweep


if __name__ == "__main__":
    torch.set_num_threads(1)
    module, loader = resnet().eval(), DataLoader(Digits(), batch_size=64)
    with torch.no_grad():
        batches = [
            (module.forward_head(module.forward_features(x), pre_logits=True), y) for x, y in loader
        ]
    features = tuple(map(torch.cat, zip(*batches, strict=True)))
    print(f"ratio {timed('whole', module, loader) / timed('head', module.fc, features):.2f}")
