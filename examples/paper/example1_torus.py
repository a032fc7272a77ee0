"""The paper's Example 1: four wells on a circle, from a narrow start and from a wide one."""

import math

import pyro
import pyro.distributions as dist
import torch
from common import COLOURS, SAMPLERS, panels, parse_options, progress_bar, run_classic, save

from torch_bdl import pde

EDGE = 2 * math.pi
# The equation that each sampler follows as its particles grow many: its name and its settings.
EQUATIONS = {
    "ULA": ("Fokker-Planck", {"birth_death": False}),
    "BDS": ("birth-death", {"diffusion": False}),
    "BDLS": ("both", {}),
}


def potential(x):
    return 2.5 * torch.cos(2 * x) + 0.5 * torch.sin(x)


def model():
    x = pyro.sample("x", dist.Uniform(-EDGE, EDGE))
    pyro.factor("wells", -potential(x))


def sample(sampler, variance, size, keep, options, bar):
    """Return {iteration: particles of shape (size,)}."""
    start = (math.sqrt(variance) * torch.randn(size) + EDGE).remainder(2 * EDGE) - EDGE
    snapshots = run_classic(
        model,
        {"x": start},
        keep,
        bar,
        step_size=options.step_size,
        bandwidth=options.bandwidth,
        boundaries={"x": "periodic"},
        **SAMPLERS[sampler],
    )
    return {iteration: particles["x"] for iteration, particles in snapshots.items()}


def final_particles(sampler, variance, size, options, bar):
    """Return the end of each repeat, shape (repeats, size)."""
    last = options.iterations
    if sampler == "ULA":  # its particles are independent, so one run holds every repeat
        together = sample(sampler, variance, options.repeats * size, [last], options, bar)
        return together[last].view(options.repeats, size)
    runs = [sample(sampler, variance, size, [last], options, bar) for _ in range(options.repeats)]
    return torch.stack([run[last] for run in runs])


def compared(variance):
    """From a narrow start BDS reaches no well, so as in the paper its errors are left out."""
    return ["ULA", "BDLS"] if variance < 1 else list(SAMPLERS)


def missing_a_well(runs):
    return sum(int(run.histc(4, -EDGE, EDGE).min() == 0) for run in runs)


def solve_equations(variance, options):
    return {
        sampler: pde.solve(
            potential,
            lambda x: torch.exp(-(x**2) / (2 * variance)),
            (-EDGE, EDGE),
            duration=options.iterations * options.step_size,
            **settings,
        )
        for sampler, (_, settings) in EQUATIONS.items()
    }


def draw_snapshots(solutions, variance, options, bar):
    iterations = [0, *(max(1, options.iterations // part) for part in (30, 10, 5, 1))]
    figure, axes = panels(2, 5, height=2.2, sharex=True, sharey="row")
    for sampler, solution in solutions.items():
        snapshots = sample(sampler, variance, options.particles, iterations, options, bar)
        reach = snapshots[options.iterations].abs().max()
        bar.write(f"start of variance {variance}, {sampler}: the particles end within ±{reach:.1f}")
        for (above, below), iteration in zip(axes.T, iterations, strict=True):
            time = iteration * options.step_size
            density = solution.densities[(solution.times - time).abs().argmin()]
            above.plot(solution.grid, density, color=COLOURS[sampler], label=EQUATIONS[sampler][0])
            smoothed = dist.Normal(snapshots[iteration], 0.1).log_prob(solution.grid[:, None])
            below.plot(solution.grid, smoothed.exp().mean(1), color=COLOURS[sampler], label=sampler)
            above.set_title(f"t = {time:g}")
            below.set_title(f"iteration {iteration}")
    for axis in axes.flat:
        axis.plot(solution.grid, solution.target, "k", linewidth=0.8, label="target")
    for axis in axes[:, 0]:
        axis.legend(fontsize=8)
    return figure


def draw_convergence(solutions, variance, options, bar):
    figure, (decay, *error_axes) = panels(1, 3, width=3.8, height=3)
    grid, weights = solutions["ULA"].grid, solutions["ULA"].target / solutions["ULA"].target.sum()
    true_mean = weights @ grid
    true_variance = weights @ (grid - true_mean) ** 2
    for sampler, solution in solutions.items():
        colour = COLOURS[sampler]
        decay.semilogy(solution.times, solution.kl, color=colour, label=EQUATIONS[sampler][0])
        if sampler not in compared(variance):
            continue
        errors = []
        for size in options.sizes:
            x = final_particles(sampler, variance, size, options, bar)
            squared = torch.stack([x.mean(1) - true_mean, x.var(1) - true_variance]).square()
            error, spread = squared.mean(1), squared.std(1) / math.sqrt(options.repeats)
            errors.append(torch.stack([error, spread], dim=1))
            bar.write(
                f"start of variance {variance}, {sampler}, N = {size}: MSE of the mean "
                f"{error[0]:.2f} ± {spread[0]:.2f}, of the variance {error[1]:.2f} ± "
                f"{spread[1]:.2f}; {missing_a_well(x)} of {len(x)} runs end with a well empty"
            )
        for axis, curve in zip(error_axes, torch.stack(errors, dim=2), strict=True):
            axis.errorbar(options.sizes, *curve, marker="o", color=colour, label=sampler)
    decay.set(xlabel="time", title="KL(ρ | π)", ylim=(1e-12, 10))
    for axis, name in zip(error_axes, ("mean", "variance"), strict=True):
        axis.set(xscale="log", yscale="log", xlabel="particles", title=f"MSE of the {name}")
        axis.set_xticks(options.sizes, map(str, options.sizes))
        axis.set_xticks([], minor=True)
    decay.legend()
    error_axes[0].legend()
    return figure


def main():
    # The paper gives the first four. It does not say how long it runs, nor how often.
    options = parse_options(
        __doc__,
        start_variances=([0.2, 4.0], [0.2, 4.0]),
        particles=(100, 30),
        step_size=(0.03, 0.03),
        bandwidth=(0.05, 0.05),
        iterations=(1000, 30),
        sizes=([25, 50, 100, 200], [30]),
        repeats=(50, 2),
    )
    runs = sum(
        len(SAMPLERS) + len(options.sizes) * (1 + (len(compared(variance)) - 1) * options.repeats)
        for variance in options.start_variances
    )
    with progress_bar(runs * options.iterations) as bar:
        for variance in options.start_variances:
            solutions = solve_equations(variance, options)
            for name, draw in (("snapshots", draw_snapshots), ("convergence", draw_convergence)):
                figure = draw(solutions, variance, options, bar)
                save(figure, options.output / f"example1_{name}_start_{variance:g}.png")


if __name__ == "__main__":
    main()
