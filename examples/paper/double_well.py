"""The paper's section 4.2: with birth-death, KL decays at a rate that no barrier slows.

V(x) = cos²(πx) / ε on the circle [-1, 1], and all the mass starts in the left well.
"""

import math

import torch
from common import COLOURS, panels, parse_options, save
from tqdm import tqdm

from torch_bdl import pde

# Below this, KL is close to rounding error and its slope means nothing.
SMALLEST_KL = 1e-9


def solve(barrier, birth_death, options):
    def potential(x):
        return barrier * torch.cos(math.pi * x) ** 2

    def left_well(x):
        return torch.exp(-potential(x)) * (x < 0)

    return pde.solve(
        potential,
        left_well,
        (-1, 1),
        duration=options.duration,
        birth_death=birth_death,
        step_size=options.step_size,
        num_points=options.points,
    )


def final_rate(solution):
    """Return -d log KL / dt over the last quarter of the time for which KL can be measured."""
    last = int((solution.kl > SMALLEST_KL).sum()) - 1
    first = 3 * last // 4
    fall = (solution.kl[first] / solution.kl[last]).log()
    return float(fall / (solution.times[last] - solution.times[first]))


def main():
    options = parse_options(
        __doc__,
        barriers=([4.0, 8.0, 16.0, 32.0, 64.0, 128.0], [8.0, 32.0]),
        duration=(15.0, 15.0),
        step_size=(5e-3, 0.05),
        points=(500, 128),
    )
    figure, (decay, summary) = panels(1, 2, width=4.5, height=3.2)
    equations = {"with birth-death": COLOURS["BDLS"], "Langevin alone": COLOURS["ULA"]}
    rates = {name: [] for name in equations}
    for index, barrier in enumerate(tqdm(options.barriers, unit=" barriers")):
        for name, colour in equations.items():
            solution = solve(barrier, name == "with birth-death", options)
            rates[name].append(final_rate(solution))
            shade = 0.25 + 0.75 * (index + 1) / len(options.barriers)
            decay.semilogy(solution.times, solution.kl, color=colour, alpha=shade)
    decay.set(xlabel="time", ylabel="KL(ρ | π)", ylim=(SMALLEST_KL, 2))
    decay.set_title("darker is a higher barrier")
    for name, colour in equations.items():
        summary.semilogx(options.barriers, rates[name], "o-", color=colour, label=name, base=2)
    summary.axhline(2, color="grey", linestyle=":", label="Theorem 3.3")
    summary.set(xlabel="barrier 1/ε", ylabel="final decay rate of KL")
    summary.legend()

    print("barrier  rate with birth-death  rate of Langevin alone")
    for barrier, both, alone in zip(options.barriers, *rates.values(), strict=True):
        print(f"{barrier:7g}  {both:21.3f}  {alone:22.4f}")
    save(figure, options.output / "double_well.png")


if __name__ == "__main__":
    main()
