"""Plots of a run. Each function draws on the given axes, or on new ones, and returns them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from torch_bdl.core.values import joined
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network.labels import confidences
from torch_bdl.report.tables import component_names, element_name, most_distinct

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["births_and_deaths", "components", "mode_weights", "pairs", "reliability"]

# Limits on the points, panels and legend entries of a plot. With more, it cannot be read.
_MAX_POINTS, _MAX_ELEMENTS, _MAX_LABELS = 4000, 5, 10


def pairs(
    kernel: BirthDeathLangevin,
    samples: Mapping[str, Tensor],
    sites: Sequence[str] | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Plot the draws of each pair of elements against one another, coloured by mode.

    Args:
        kernel: The kernel, after its run.
        samples: {site: (draws, *site_shape)} for every site, as from `mcmc.get_samples()`.
        sites: Sites or single elements, such as ["mu", "w[0]"]. By default the first five elements.
        ax: For n elements, an (n − 1, n − 1) array of axes; for one or two, a single axes. By
            default a new figure is made.

    Returns:
        The axes, in the form described for `ax`. A single element gets a histogram.

    Examples:
        >>> import pyro, pyro.distributions as dist
        >>> model = lambda: pyro.sample("x", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        >>> kernel = BirthDeathLangevin(model)
        >>> mcmc = pyro.infer.MCMC(kernel, 1000, 500, disable_progbar=True)
        >>> mcmc.run()
        >>> pairs(kernel, mcmc.get_samples(), ["x"]).shape
        (2, 2)
    """
    pyplot = _pyplot()
    import numpy

    columns = _columns(samples, sites)
    names, side = list(columns), max(1, len(columns) - 1)
    if ax is None:
        inches = max(4.5, 2.4 * side)
        shared: Any = {"sharex": "col", "sharey": "row"}
        ax = pyplot.subplots(
            side, side, figsize=(inches + 1.5, inches), layout="constrained", **shared
        )[1]
    if numpy.size(ax) != side**2:
        raise ValueError(f"ax must hold {side} × {side} axes for {names}, not {numpy.size(ax)}.")
    grid = numpy.reshape(ax, (side, side))

    labels, modes = kernel.assign_modes(samples).cpu(), kernel.report().modes
    if len(names) == 1:
        groups = [columns[names[0]][labels == mode].numpy() for mode in range(len(modes))]
        colours = [_colour(mode) for mode in range(len(modes))]
        grid[0, 0].hist(groups, bins=80, stacked=True, density=True, color=colours)
        grid[0, 0].set(xlabel=names[0], ylabel="density")
    else:
        shown = slice(None, None, math.ceil(len(labels) / _MAX_POINTS))
        colours = [_colour(mode) for mode in labels[shown].tolist()]
        for (row, column), panel in numpy.ndenumerate(grid):
            panel.set_visible(column <= row)
            if column <= row:
                x, y = names[column], names[row + 1]
                panel.scatter(columns[x][shown], columns[y][shown], s=5, c=colours, alpha=0.6, lw=0)
                panel.set(xlabel=x if row == side - 1 else "", ylabel=y if column == 0 else "")
    # In a grid the legend lies over the empty corner, so the layout need not leave room for it.
    _legend(grid[0, 0], [mode.weight for mode in modes]).set_in_layout(side == 1)
    return ax


def components(kernel: BirthDeathLangevin, samples: Mapping[str, Tensor], *, ax: Any = None) -> Any:
    """Plot a mixture's relabelled components: a panel per parameter, a colour per component.

    Args:
        kernel: The kernel, after a run that found exchangeable components.
        samples: {site: (draws, *site_shape)} for every site, as from `mcmc.get_samples()`.
        ax: One axes for each parameter to show. By default a new figure shows up to five.

    Returns:
        The axes. They show the parameters that differ most between the components.

    Examples:
        >>> import pyro, pyro.distributions as dist, torch
        >>> def model():
        ...     mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 9.0).to_event(1))
        ...     law = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(mean, 1))
        ...     pyro.sample("y", law.expand([4]).to_event(1), obs=torch.tensor([-5.0, -4, 4, 5]))
        >>> kernel = BirthDeathLangevin(model)
        >>> mcmc = pyro.infer.MCMC(kernel, 1000, 500, disable_progbar=True)
        >>> mcmc.run()
        >>> [panel.get_xlabel() for panel in components(kernel, mcmc.get_samples())]
        ['mean[k]']
    """
    pyplot = _pyplot()
    import numpy

    if not kernel.report()._components:
        raise ValueError(
            "components needs a model whose components can be permuted, and this run found none: "
            "see report().symmetries. Use pairs instead."
        )
    entries, sites = kernel.report()._components[0], kernel.relabel(samples)
    shapes = {site: draws.shape[1:] for site, draws in sites.items()}
    values = joined(sites, shapes).detach().cpu()
    count = _MAX_ELEMENTS if ax is None else numpy.size(ax)
    shown = most_distinct(values.mean(0), values.std(0, correction=0), entries, count)
    if ax is None:
        size = (3.4 * len(shown) + 1, 3.4)
        ax = pyplot.subplots(1, len(shown), figsize=size, layout="constrained", squeeze=False)[1][0]
    names = component_names(shapes, entries)
    for panel, column in zip(numpy.ravel(ax), shown, strict=False):
        draws = values[:, [own[column] for own in entries]].numpy()
        bins = numpy.linspace(numpy.quantile(draws, 0.002), numpy.quantile(draws, 0.99), 120)
        for k, own in enumerate(draws.T):
            panel.hist(own, bins, histtype="stepfilled", alpha=0.6, color=_colour(k), label=str(k))
        panel.set(xlabel=names[column], yticks=[])
    if len(entries) <= _MAX_LABELS:
        panel.legend(title="k", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def mode_weights(kernel: BirthDeathLangevin, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of the particles in each mode, stacked, over the sweeps after warm-up.

    The bands should be level, apart from noise. If one widens or narrows, the weights have not
    converged.

    Args:
        kernel: The kernel, after a run with at least two draws from each particle.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import pyro, pyro.distributions as dist
        >>> kernel = BirthDeathLangevin(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
        >>> pyro.infer.MCMC(kernel, 1000, 500, disable_progbar=True).run()
        >>> mode_weights(kernel).get_xlabel()
        'sweep'
    """
    report = kernel.report()
    if len(report._weights) < 2:
        raise ValueError("mode_weights needs at least two draws per particle. Raise num_samples.")
    ax = _axes(ax)
    sweeps, *weights = zip(*report._weights, strict=True)
    colours = [_colour(mode) for mode in range(len(weights))]
    ax.stackplot(sweeps, *weights, colors=colours, edgecolor="white", lw=0.4)
    ax.set(
        xlabel="sweep", ylabel="share of the particles, stacked", title="Mode weights after warm-up"
    )
    ax.set(xlim=(sweeps[0], sweeps[-1]), ylim=(0, 1))
    _legend(ax, [mode.weight for mode in report.modes])
    return ax


def births_and_deaths(kernel: BirthDeathLangevin, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the births above the axis and the deaths below it, over the whole run.

    Args:
        kernel: The kernel, after its run.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import pyro, pyro.distributions as dist
        >>> kernel = BirthDeathLangevin(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
        >>> pyro.infer.MCMC(kernel, 1000, 500, disable_progbar=True).run()
        >>> births_and_deaths(kernel).get_ylabel()
        'particles a sweep'
    """
    report = kernel.report()
    if not report._births.sums:
        raise ValueError("births_and_deaths needs at least one sweep. Run the MCMC first.")
    ax = _axes(ax)
    sweeps, births = zip(*report._births.points(), strict=True)
    ax.axvspan(0, report._warm_sweeps, color="0.9", label="warm-up")
    for sign, label, colour in ((1, "births", "C0"), (-1, "deaths", "C1")):
        counts = [sign * count for count in births]
        ax.plot(sweeps, counts, color=colour, label=label)
        ax.fill_between(sweeps, counts, color=colour, alpha=0.25, lw=0)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(
        xlabel="sweep", ylabel="particles a sweep", title="Births and deaths", xlim=(0, sweeps[-1])
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def reliability(predictive: Distribution, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a reliability diagram: observed frequency against predicted probability.

    For a classifier, the rows are binned by confidence, and each bin's accuracy is shown. For a
    regression, the coverage of the central intervals is shown at levels from 0.1 to 0.9. A
    calibrated model stays within the grey bars, which are ±2 sd.

    Args:
        predictive: The predictive distribution, as from `posterior.predict(x)`.
        y: The targets for the same rows, which should not have been used in training.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import torch
        >>> predictive = torch.distributions.Normal(torch.zeros(500), 1.0)
        >>> reliability(predictive, torch.randn(500)).get_xlabel()
        'level of the interval'
    """
    mean = predictive.probs if isinstance(predictive, Categorical) else predictive.mean
    y = torch.as_tensor(y, device=mean.device)
    shape = predictive.batch_shape + predictive.event_shape
    soft = isinstance(predictive, Categorical) and y.shape == mean.shape
    if y.numel() != shape.numel() and not soft:
        raise ValueError(
            f"y has shape {tuple(y.shape)}. Give the targets, of shape {tuple(shape)}."
        )
    if isinstance(predictive, Bernoulli | Categorical):
        confidence, correct = (part.cpu() for part in confidences(predictive, y))
        bins = (confidence * 10).long().clamp(max=9)
        rows = [(confidence[bins == k], correct[bins == k]) for k in bins.unique()]
        points = [(claims.mean(), hits.mean(), len(hits)) for claims, hits in rows]
        labels = "confidence", "accuracy"
    else:
        needed = (2 * predictive.cdf(y.reshape(shape).to(mean.dtype)) - 1).abs().cpu()
        levels = torch.linspace(0.1, 0.9, 9, device="cpu")
        points = [(level, (needed < level).float().mean(), y.numel()) for level in levels]
        labels = "level of the interval", "share of the targets in it"
    claimed, found, counts = (
        torch.tensor([float(v) for v in each]) for each in zip(*points, strict=True)
    )
    errors = 2 * (claimed * (1 - claimed) / counts).sqrt()
    ax = ax or _pyplot().subplots(figsize=(4.5, 4.2), layout="constrained")[1]
    ax.plot([0, 1], [0, 1], "k:", lw=1)
    ax.vlines(claimed, claimed - errors, claimed + errors, color="0.85", lw=6)
    ax.plot(claimed, found, "o")
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(0, 1.03), ylim=(0, 1.03))
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'torch_bdl.plots needs matplotlib, the extra "torch-bdl[plots]": pip install matplotlib'
        ) from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return ax or _pyplot().subplots(figsize=(7.5, 4), layout="constrained")[1]


def _colour(mode: int) -> str:
    return f"C{mode % _MAX_LABELS}"


def _legend(ax: "Axes", weights: Sequence[float]) -> Any:
    from matplotlib.patches import Patch

    listed = enumerate(weights[:_MAX_LABELS])
    handles = [Patch(color=_colour(mode), label=f"{mode}: {weight:.3f}") for mode, weight in listed]
    more = f"\n(of {len(weights)}; colours repeat)" if len(weights) > _MAX_LABELS else ""
    options: Any = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    return ax.legend(handles=handles, title=f"mode: weight{more}", **options)


def _columns(samples: Mapping[str, Tensor], sites: Sequence[str] | None) -> dict[str, Tensor]:
    """Return the draws (draws,) of each element asked for, by name."""
    columns: dict[str, Tensor] = {}
    for name in [sites] if isinstance(sites, str) else sites or samples:
        site = name if name in samples else name.rpartition("[")[0]
        if site not in samples:
            raise ValueError(f"There is no site {name!r} in samples; choose from {list(samples)}.")
        draws = samples[site].detach().cpu()
        elements = draws.reshape(len(draws), -1).T[: None if sites else _MAX_ELEMENTS]
        named = {element_name(site, draws.shape[1:], i): row for i, row in enumerate(elements)}
        if name != site and name not in named:
            raise ValueError(
                f"{name!r} is no element of {site!r}, of shape {tuple(draws.shape[1:])}."
            )
        columns |= named if name == site else {name: named[name]}
    if sites and len(columns) > 2 * _MAX_ELEMENTS:
        raise ValueError(
            f"sites names {len(columns)} elements. Pick a few, such as {list(columns)[:2]}."
        )
    return columns if sites else dict(list(columns.items())[:_MAX_ELEMENTS])
