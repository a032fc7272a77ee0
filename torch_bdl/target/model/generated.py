"""What a model computes at each draw: its density, its deterministic sites and new data."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.target.adapted import Adapt
from torch_bdl.target.evaluate.checked import checked_map, random_rowwise
from torch_bdl.target.inputs import TargetOptions
from torch_bdl.target.model.coordinates import Coordinates
from torch_bdl.target.model.density import Density, SetLatents
from torch_bdl.target.model.discrete import discrete_sampler
from torch_bdl.target.model.outline import Listen
from torch_bdl.target.model.replicate import Replicate
from torch_bdl.target.model.survey import survey_model
from torch_bdl.target.state import validation
from torch_bdl.target.supports import Message


class Generated:
    """Runs a model at draws {site: (draws, *shape)} of all its continuous latent sites.

    Discrete sites are drawn once for each draw, given the data, by the global generators.
    """

    def __init__(
        self, model: Callable[[], Any], samples: Mapping[str, Tensor], options: TargetOptions
    ) -> None:
        self.model = Adapt(options.transforms or {})(model)
        self.survey = survey = survey_model(self.model)
        survey.plate_depth = max(survey.plate_depth, options.max_plate_nesting or 0)
        self.boundaries = options.boundaries
        self.samples = {site.name: samples[site.name] for site in survey.sites}

    @property
    def log_density(self) -> Tensor:
        """−V in the sampler's coordinates, with the discrete sites summed out, shape (draws,)."""
        return -self._potentials[0]

    def deterministic(self, examples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the sites in `examples`, except those that some draw lacks or reshapes."""

        def values_at(row: Tensor) -> tuple[Tensor, ...]:
            sites = self._run(row)
            values = {name: sites[name]["value"] for name in examples if name in sites}
            values = {name: v for name, v in values.items() if v.shape == examples[name].shape}
            present = row.new_tensor([name in values for name in examples])
            return present, *(values.get(name, example) for name, example in examples.items())

        (present, *values), _ = checked_map(values_at, self._rows)
        return {
            name: _nan_where(present[:, index].isnan(), values[index])
            for index, name in enumerate(examples)
            if (present[:, index] != 0).all()
        }

    def replicated(self, observed: Sequence[str]) -> dict[str, Tensor]:
        """Return new data for those of these sites whose observed values are fixed."""
        data = [name for name in observed if name in self.survey.data]
        if not data:
            raise ValueError(
                f"posterior_predictive=True needs data, but the values observed at {observed} are "
                "computed from latent sites. Observe the data themselves with obs=."
            )
        return self._drawn(self._rows, data, ())

    def _drawn(
        self, rows: Tensor, data: Sequence[str], discrete: Sequence[str]
    ) -> dict[str, Tensor]:
        """Return what `Replicate` draws at each row."""
        self._run(rows[0], first := Replicate(data, discrete, {}))
        names = list(first.values)
        if not names:
            return {}

        def replicate(row: Tensor, outputs: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
            given = dict(zip(names, outputs[1:], strict=False))
            new = Replicate(data, discrete, given)
            self._run(row, new)
            if changing := set(names) ^ set(new.values):
                raise ValueError(
                    f"Site {min(changing)!r} cannot be replicated: it is in only some runs of the "
                    "model. Observe it in every run, or leave posterior_predictive out."
                )
            log_probs = torch.stack([new.log_probs[name].to(row.device) for name in names])
            return log_probs, *(new.values[name] for name in names)

        (log_probs, *values), _ = checked_map(replicate, rows, replay=replicate)
        failed = log_probs.isnan().any(1)
        return {name: _nan_where(failed, v) for name, v in zip(names, values, strict=True)}

    @cached_property
    def _potentials(self) -> tuple[Tensor, bool]:
        """V at each draw, and whether its trace passed the check."""
        x = Coordinates(self.model, self.survey, self.boundaries).locate(self.samples)
        density = Density(self.model, self.survey)

        def potential(row: Tensor) -> tuple[Tensor]:
            with validation(False), torch.no_grad():
                return (density.potential(row),)

        (potentials,), batched = checked_map(potential, x)
        return potentials, batched

    @cached_property
    def _rows(self) -> Tensor:
        """The values of the continuous sites and then of the discrete, shape (draws, entries)."""
        rows = self._joined(list(self.samples.values()))
        if not self.survey.discrete:
            return rows
        draw = discrete_sampler(self.model, self.survey)
        # These draws come from the terms of V, so their trace is as good as V's.
        values = random_rowwise(draw, rows[0], batched=self._potentials[1])(rows)
        discrete = dict(zip(self.survey.discrete, values, strict=True))
        discrete |= self._drawn(self._joined([rows, *values]), (), list(discrete))  # if masked
        return self._joined([rows, *discrete.values()])

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        dtype = torch.promote_types(self.survey.dtype, torch.float32)  # to hold indices exactly
        return torch.cat([v.reshape(len(v), -1).to(self.survey.device, dtype) for v in parts], 1)

    def _run(self, row: Tensor, last: Messenger | None = None) -> dict[str, Message]:
        """Run the model at one of `_rows`, and return its sites. `last` sees the values set."""
        shapes = {site.name: site.shape for site in self.survey.sites} | self.survey.discrete
        parts = row.split([shape.numel() for shape in shapes.values()])
        values = {name: v.reshape(shapes[name]) for name, v in zip(shapes, parts, strict=True)}
        latents = SetLatents(self.survey, lambda s, _: values[s.name].to(s.device, s.dtype))
        discrete = _SetDiscrete({name: values[name] for name in self.survey.discrete})
        heard = Listen()
        with validation(False), torch.no_grad(), heard, last or nullcontext(), discrete, latents:
            self.model()
        return heard.sites


class _SetDiscrete(Messenger):
    """Set the discrete sites from floats, in the dtype that each site's distribution draws."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.values and not site_is_subsample(msg):
            msg["value"] = self.values[msg["name"]].to(msg["fn"].enumerate_support(expand=False))


def _nan_where(failed: Tensor, values: Tensor) -> Tensor:
    """Mark the draws at which the model failed. Whole numbers become floats if there are any."""
    if not failed.any():
        return values
    values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
    return values.index_fill(0, failed.nonzero().squeeze(1).to(values.device), torch.nan)
