"""Name the variables and their dimensions so that ArviZ accepts them, and assemble its data."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_bdl.core.changes import ignoring_warnings
from torch_bdl.target.model.outline import Plates

# ArviZ's own dimensions. It stacks the first two into the third.
RESERVED = ("chain", "draw", "sample")

Groups = Mapping[str, Mapping[str, Tensor]]


class Names:
    """One namespace for the variables and dimensions of all groups, since xarray has only one."""

    def __init__(self, groups: Groups, derived: set[str], slash: str) -> None:
        self.slash = slash
        sites = list(dict.fromkeys(site for group in groups.values() for site in group))
        self.variables = {site: site.replace("/", slash) for site in sites if site not in derived}
        if len(set(self.variables.values())) < len(self.variables):
            raise ValueError(
                f'Two of the sites {sites} clash once "/" is replaced by "|" for ArviZ. Rename one.'
            )
        self.taken = {*RESERVED[:2], *self.variables.values()}
        for site in sites:
            if site in derived:
                self.variables[site] = self._claim(site, "_")
        axes = max(value.dim() for group in groups.values() for value in group.values())
        self.taken |= {f"{name}_dim_{i}" for name in self.variables.values() for i in range(axes)}
        self.taken |= set(RESERVED)
        self.plates: dict[tuple[str, int], str] = {}

    def dimensions(self, site: str, shape: tuple[int, ...], plates: list[str | None]) -> list[str]:
        names: list[str] = []
        for axis, (length, plate) in enumerate(zip(shape, plates, strict=True)):
            name = None if plate is None else self._dimension(plate, length)
            if name is None or name in names:
                name = f"{self.variables[site]}_dim_{axis}"
            names.append(name)
        return names

    def _dimension(self, plate: str, length: int) -> str:
        if (plate, length) not in self.plates:
            has_other_size = any(name == plate for name, _ in self.plates)
            wanted = f"{plate}_{length}" if has_other_size else plate
            self.plates[plate, length] = self._claim(wanted, "_dim")
        return self.plates[plate, length]

    def _claim(self, name: str, suffix: str) -> str:
        name = name.replace("/", self.slash)
        while name in self.taken:
            name += suffix
        self.taken.add(name)
        return name


def assemble(arviz: Any, groups: Groups, plates: Mapping[str, Plates], derived: set[str]) -> Any:
    """Return ArviZ's data. Values are (chains, draws, *shape), except in `observed_data`.

    Args:
        derived: The deterministic sites, which give way if their names are taken.
    """
    # ArviZ 1 keeps its groups in a tree, and would read a slash in a name as a path separator.
    old = arviz.__version__.startswith("0.")
    of_sites = {title: group for title, group in groups.items() if title != "sample_stats"}
    names, data = Names(of_sites, derived, "/" if old else "|"), None
    for title, group in groups.items():
        if not group:
            continue
        arrays, dims = {}, {}
        for site, value in group.items():
            name = names.variables[site] if title in of_sites else site
            arrays[name] = value.detach().cpu().numpy()
            shape = tuple(value.shape if title == "observed_data" else value.shape[2:])
            if shape and site in plates:
                along = plates[site].of_axes(shape, has_event=title != "log_likelihood")
                dims[name] = names.dimensions(site, shape, along)
        # One group at a time, since a site may have other axes in another group. ArviZ suspects
        # swapped axes when there are more chains than draws, as is usual here.
        with ignoring_warnings(".*([Mm]ore chains|chain dimension).*"):
            if old:
                part = arviz.from_dict(**{title: arrays}, dims=dims)
            else:
                part = arviz.from_dict({title: arrays}, dims=dims)
        if data is None:
            data = part
        elif old:
            data.extend(part)
        else:
            data[title] = part[title]
    return data
