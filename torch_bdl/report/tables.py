"""Lay a report out, as text and as HTML."""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

Table = list[list[str]]  # the first row is the header

MAX_ROWS, MAX_MEANS, WIDTH = 24, 5, 100


def element_name(site: str, shape: Sequence[int], index: int) -> str:
    """Name the element at a flat index, as in "mu[1,0]"."""
    if not shape:
        return site
    place = np.unravel_index(index, tuple(shape))  # Torch's would import sympy, which is slow.
    return f"{site}[{','.join(str(int(axis)) for axis in place)}]"


def entry_name(shapes: Mapping[str, torch.Size], entry: int) -> str:
    """Name the element at an index into the flattened and concatenated site values."""
    for site, shape in shapes.items():
        if entry < shape.numel():
            return element_name(site, shape, entry)
        entry -= shape.numel()
    raise IndexError(entry)


def component_names(shapes: Mapping[str, torch.Size], entries: list[list[int]]) -> list[str]:
    """Name a component's parameters, as in "mu[k,0]". `entries[k]` has component k's indices."""
    names = []
    for first, second in zip(entries[0], entries[1], strict=True):
        pieces = (re.split(r"(\d+)", entry_name(shapes, entry)) for entry in (first, second))
        names.append("".join(a if a == b else "k" for a, b in zip(*pieces, strict=True)))
    return names


def most_distinct(means: Tensor, sds: Tensor, entries: list[list[int]], count: int) -> list[int]:
    """Return the sorted indices of the `count` parameters that differ most between components."""
    contrast = (means[entries,].std(0) / sds[entries,].mean(0)).nan_to_num()
    return sorted(contrast.argsort(descending=True, stable=True)[:count].tolist())


def component_table(
    mean: Mapping[str, Tensor], sd: Mapping[str, Tensor], entries: list[list[int]]
) -> Table:
    means, sds = (torch.cat([site.flatten() for site in each.values()]) for each in (mean, sd))
    names = component_names({site: values.shape for site, values in mean.items()}, entries)
    shown = most_distinct(means, sds, entries, MAX_MEANS)
    table = [["k", *(names[column] for column in shown)]]
    for k, own in enumerate(entries):
        table.append([str(k), *(f"{means[own[c]]:.4g} ± {sds[own[c]]:.2g}" for c in shown)])
    return table


def mode_table(
    modes: Sequence[tuple[float, float, Mapping[str, Tensor]]], sds: Tensor, noun: str
) -> Table:
    """Tabulate each (weight, error, means). Show the means that differ most, in units of `sds`."""
    first = modes[0][2]
    means = torch.stack([torch.cat([m.flatten() for m in mode[2].values()]) for mode in modes])
    contrast = (means.amax(0) - means.amin(0)) / sds
    shown = set(contrast.nan_to_num().argsort(descending=True, stable=True)[:MAX_MEANS].tolist())
    elements = ((site, i) for site, mean in first.items() for i in range(mean.numel()))
    columns = [element for column, element in enumerate(elements) if column in shown]

    names = [element_name(site, first[site].shape, index) for site, index in columns]
    table = [[noun, "weight", "± error", *(f"mean {name}" for name in names)]]
    for rank, (weight, error, mean) in enumerate(modes[:MAX_ROWS]):
        cells = [f"{float(mean[site].flatten()[index]):.4g}" for site, index in columns]
        table.append([str(rank), f"{weight:.4f}", f"{error:.4f}", *cells])
    if len(modes) > MAX_ROWS:
        rest = sum(mode[0] for mode in modes[MAX_ROWS:])
        table.append([f"{len(modes) - MAX_ROWS} more", f"{rest:.4f}", *[""] * (len(names) + 1)])
    return table


def site_table(
    ess: Mapping[str, Tensor],
    r_hat: Mapping[str, Tensor],
    mcse: Mapping[str, Tensor],
    tail_ess: Mapping[str, Tensor] | None = None,
) -> Table:
    """A report that an earlier release pickled has no `tail_ess`."""
    table = [["site", "lowest ESS", "lowest tail ESS", "highest R-hat", "largest MC error"]]
    for site in islice((site for site in ess if ess[site].numel()), MAX_ROWS):
        sizes = f"{ess[site].min():,.0f}", f"{tail_ess[site].min():,.0f}" if tail_ess else ""
        table.append([site, *sizes, f"{r_hat[site].max():.3f}", f"{mcse[site].max():.2g}"])
    if len(ess) > MAX_ROWS:
        table.append([f"{len(ess) - MAX_ROWS} more", "", "", "", ""])
    return table


def as_text(parts: Sequence[str | Table]) -> str:
    def aligned(table: Table) -> str:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in table)

    return "\n\n".join(textwrap.fill(p, WIDTH) if isinstance(p, str) else aligned(p) for p in parts)


def as_html(parts: Sequence[str | Table]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    def element(part: str | Table) -> str:
        if isinstance(part, str):
            return f"<p>{html.escape(part)}</p>"
        body = "".join(row(cells, "td") for cells in part[1:])
        return f"<table><thead>{row(part[0], 'th')}</thead><tbody>{body}</tbody></table>"

    return f"<div>{''.join(map(element, parts))}</div>"
