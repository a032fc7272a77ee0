"""Time the gradients of the paper's Example 3: plain, with jit_compile, and in JAX if installed.

Run it on a quiet machine. Each time is the median of several calls.
"""

import argparse
import importlib.util
import statistics
import time

import pyro
import torch

from benchmarks.targets import example3
from torch_bdl.target import build_target

CALLS = 100


def in_jax(y, x):
    """Return a call that gives V and its gradient at x, from the same density written by hand."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import logsumexp
    from jax.scipy.stats import gamma, norm

    jax.config.update("jax_enable_x64", x.dtype == torch.float64)
    y, x = jnp.asarray(y.numpy()), jnp.asarray(x.numpy())
    span = y.max() - y.min()

    def potential(point):
        sticks, log_beta, mu, log_precision = point[:2], point[2], point[3:6], point[6:]
        sticks = sticks - jnp.log(jnp.array([2.0, 1.0]))
        left = jnp.cumsum(jax.nn.log_sigmoid(-sticks))
        log_w = jnp.append(jax.nn.log_sigmoid(sticks), 0) + jnp.append(0, left)
        beta, precision = jnp.exp(log_beta), jnp.exp(log_precision)
        log_jacobian = log_w.sum() + log_beta + log_precision.sum()
        prior = jnp.log(2.0) + gamma.logpdf(beta, 0.02, scale=span**2)
        prior += (
            norm.logpdf(mu, y.mean(), span / 2) + gamma.logpdf(precision, 2, scale=1 / beta)
        ).sum()
        data = logsumexp(log_w + norm.logpdf(y[:, None], mu, precision**-0.5), axis=1).sum()
        return -(prior + data + log_jacobian)

    batched = jax.jit(jax.vmap(jax.value_and_grad(potential)))
    return lambda: jax.block_until_ready(batched(x))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=256)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--compile", action="store_true", help="also time jit_compile=True")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter
    torch.set_default_dtype(getattr(torch, args.dtype))
    pyro.set_rng_seed(0)
    y = torch.tensor([-5.0, 1.0, 6.0])[torch.randint(3, (200,))] + torch.randn(200)
    target = build_target(example3, None, (y,), {})
    x = target.draw_start(args.particles, torch.Generator().manual_seed(0))

    def ours(jit_compile):
        built = build_target(example3, None, (y,), {}, jit_compile=jit_compile)
        return lambda: built(x)

    entries = {"torch-bdl": lambda: ours(False)}
    if args.compile:
        entries["torch-bdl, jit_compile=True"] = lambda: ours(True)
    if importlib.util.find_spec("jax"):
        entries["JAX jit"] = lambda: in_jax(y, x)
    print(f"| | set-up, s | {args.particles} gradients, ms |\n|---|---|---|")
    for name, prepare in entries.items():
        start = time.perf_counter()
        call = prepare()
        potentials = torch.tensor(call()[0].tolist())
        set_up = time.perf_counter() - start
        torch.testing.assert_close(potentials, target(x)[0], rtol=1e-3, atol=0)
        times = []
        for _ in range(CALLS):
            start = clock()
            call()
            times.append(clock() - start)
        print(f"| {name} | {set_up:.2f} | {1000 * statistics.median(times):.2f} |", flush=True)


if __name__ == "__main__":
    main()
