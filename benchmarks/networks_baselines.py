"""What the network benchmarks compare with: a deep ensemble and Pyro's NUTS.

Each works until it has used a given number of CPU seconds, and returns the predictive
distribution at the test inputs.
"""

import contextlib
import math
import time

import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from torch.distributions import Categorical, MixtureSameFamily, Normal
from torch.func import functional_call, stack_module_state, vmap
from torch.nn.functional import cross_entropy

# Penalties λ|w|²/2 on the mean loss, a factor of ten apart, and the members that try each.
DECAYS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
MEMBERS_EACH = 4
BATCH_SIZE = 128
LEARNING_RATE = 1e-2
HELD_OUT = 0.15
CHECKS = 40
# Candidates for the noise sd of a regression, and for the temperature of a classifier.
NOISES = torch.logspace(-3, 0, 61)
TEMPERATURES = torch.logspace(-0.6, 0.6, 25)


def forward(module, weights, x):
    return vmap(lambda member: functional_call(module, member, (x,)))(weights)


def mixture(outputs, spread):
    """Mix outputs of shape (members, rows, columns), given the noise sd or the temperature."""
    if outputs.shape[-1] > 1:
        return Categorical((outputs / spread).softmax(-1).mean(0))
    means = outputs.squeeze(-1).T
    return MixtureSameFamily(Categorical(torch.ones_like(means)), Normal(means, spread))


def train(build, decays, x, y, seconds):
    """Train one member for each decay by Adam with cosine decay, yielding at even intervals."""
    members = [build() for _ in decays]
    weights, _ = stack_module_state(members)
    optimiser = torch.optim.Adam(weights.values(), fused=True)
    for check in range(CHECKS):
        # The caller's time between yields is not charged to training.
        started = time.process_time()
        while (spent := time.process_time() - started) < seconds / CHECKS:
            done = check / CHECKS + spent / seconds
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 + math.cos(math.pi * done)) / 2
            rows = torch.randperm(len(x))[:BATCH_SIZE]
            outputs = forward(members[0], weights, x[rows])
            if y.is_floating_point():
                loss = (outputs.squeeze(-1) - y[rows]).square().sum() / 2
            else:
                loss = cross_entropy(outputs.mT, y[rows].expand(len(decays), -1), reduction="sum")
            optimiser.zero_grad()
            (loss / len(rows)).backward()
            for weight in weights.values():
                weight.grad.addcmul_(weight.detach(), decays.view(-1, *[1] * (weight.dim() - 1)))
            optimiser.step()
        yield {name: weight.detach() for name, weight in weights.items()}


def deep_ensemble(build, x, y, x_test, seconds):
    """Choose decay, stopping time and noise (or temperature) on held-out rows, then refit on all.

    Each of the two stages has half the time, and the final ensemble has 20 members.
    """
    module = build()
    order = torch.randperm(len(x))
    held, kept = order[: int(HELD_OUT * len(x))], order[int(HELD_OUT * len(x)) :]
    decays = torch.tensor(DECAYS).repeat_interleave(MEMBERS_EACH)
    spreads = NOISES if y.is_floating_point() else TEMPERATURES
    trials = []
    for check, weights in enumerate(train(build, decays, x[kept], y[kept], seconds / 2)):
        groups = forward(module, weights, x[held]).split(MEMBERS_EACH)
        for decay, outputs in zip(DECAYS, groups, strict=True):
            for spread in spreads:
                loss = -mixture(outputs, spread).log_prob(y[held]).mean()
                trials.append((float(loss), check, decay, float(spread)))
    _, stop, decay, spread = min(trials)
    for check, weights in enumerate(train(build, decays.fill_(decay), x, y, seconds / 2)):
        if check == stop:
            choice = {"decay": decay, "stopped_at": (stop + 1) / CHECKS, "spread": spread}
            return mixture(forward(module, weights, x_test), spread), choice


class OutOfTime(Exception):
    pass


def nuts(model, x, y, x_test, seconds):
    """Run one chain from the module's initial weights, and keep every draw made in the time.

    At Pyro's default depth of 10 a draw costs 1,023 gradients and warm-up never ends in the time.
    At depth 7 it takes about half.
    """
    start = {name: weight.detach().clone() for name, weight in model.module.named_parameters()}
    kernel = NUTS(
        model,
        max_tree_depth=7,
        init_strategy=init_to_value(values=start | {"noise_scale": torch.tensor(0.5)}),
        jit_compile=True,
        ignore_jit_warnings=True,
    )
    draws = []
    deadline = time.process_time() + seconds

    def keep(kernel, sites, stage, index):
        if stage.startswith("Sample"):
            draws.append({name: kernel.transforms[name].inv(sites[name]) for name in sites})
        if time.process_time() > deadline and len(draws) >= 50:
            raise OutOfTime

    warmup_steps = round(1.5 * seconds)
    mcmc = MCMC(kernel, 10**6, warmup_steps, hook_fn=keep, disable_progbar=True)
    with contextlib.suppress(OutOfTime):
        mcmc.run(x, y)
    samples = {name: torch.stack([draw[name] for draw in draws]).detach() for name in draws[0]}
    return model.predict(samples, x_test), {"draws": len(draws)}
