"""Starting points. They are drawn from the prior, unless it is too vague to give a scale."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_bdl.core.ensemble import uniform_like
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import latents_of
from torch_bdl.target.model.survey import Survey
from torch_bdl.target.sites import Site, split
from torch_bdl.target.state import draw_seed, private_rng
from torch_bdl.target.supports import is_real, support_of

# The number of pilot draws used to decide whether a prior is vague.
PILOT = 128
# A constrained site is vague if the central 80% of its unconstrained draws span more than this,
# six orders of magnitude for a positive one, or reach further from 0 than the second figure.
VAGUE_SPAN, VAGUE_REACH = 14.0, 40.0
# On the real line, a prior whose central 80% spans more than this (sd 100) may just mean "flat".
# This fraction of the particles then starts nearer to its centre.
WIDE_SPAN, CENTRAL_SHARE = 250.0, 0.25


class PriorStart:
    """Draws starting points in the sampler's space, by sampling each site given earlier ones."""

    def __init__(self, model: Callable[[], Any], survey: Survey, example: Tensor) -> None:
        self.model, self.survey = model, survey
        self.sizes = [site.size for site in survey.sites]
        self.example = example
        self.rows = Rowwise(
            self._one, torch.cat([example, torch.zeros_like(example)]), True, (example, example)
        )
        if self.rows.program is not None and self._draws_outside_torch():
            self.rows.use_loop("a prior draws random numbers outside torch")
        self.vague = self._columns([not site.proper for site in survey.sites])
        self.centres = torch.zeros_like(example)
        self.spans = torch.zeros_like(example)
        with private_rng(0):
            self._find_vague_priors()

    def draw(self, count: int, generator: torch.Generator, attempt: int) -> Tensor:
        """Return (count, dim). Later attempts trust the prior less, and look further out."""
        blank = self.example.new_empty(count, len(self.example))
        per_row = blank[:, :1]
        given = 4 * uniform_like(blank, generator) - 2
        use_prior = ~self.vague.expand_as(blank)
        if attempt > 1:
            given *= 2 ** (uniform_like(blank, generator) * (attempt - 1))
            use_prior = use_prior & (uniform_like(per_row, generator) < 0.5)
        central = (self.spans > WIDE_SPAN) & (uniform_like(per_row, generator) < CENTRAL_SHARE)
        widths = (self.spans / WIDE_SPAN) ** uniform_like(per_row, generator)
        given = torch.where(central, self.centres + widths * given, given)
        with private_rng(draw_seed(generator)):
            return self._draw(given, use_prior & ~central)[0]

    def _draws_outside_torch(self) -> bool:
        """Whether a prior uses another generator, such as NumPy's. Tracing freezes such draws."""
        row, draws = torch.cat([self.example, torch.ones_like(self.example)]).unsqueeze(0), []
        for seed in range(2):
            with private_rng(seed):
                torch.default_generator.manual_seed(0)
                if row.is_cuda:
                    torch.cuda.manual_seed_all(0)
                draws.append(self.rows.loop(row)[1].nan_to_num())
        return not torch.equal(*draws)

    def _draw(self, given: Tensor, use_prior: Tensor) -> tuple[Tensor, ...]:
        return self.rows(torch.cat([given, use_prior.to(given).expand_as(given)], 1))

    def _columns(self, flags: list[bool]) -> Tensor:
        repeated = [flag for flag, size in zip(flags, self.sizes, strict=True) for _ in range(size)]
        return torch.tensor(repeated, device=self.example.device)

    def _find_vague_priors(self) -> None:
        """Find the vague sites in the model's order, since a vague parent makes vague children."""
        sites = self.survey.sites
        constrained = self._columns([not is_real(site.support) for site in sites])
        while True:
            given = 4 * torch.rand(PILOT, len(self.example)).to(self.example) - 2
            pilot = self._draw(given, ~self.vague)[1]
            ranked = pilot.nan_to_num(torch.inf, torch.inf, -torch.inf).sort(0).values
            low, middle, high = ranked[[PILOT // 10, PILOT // 2, -PILOT // 10]]
            extreme = (high - low > VAGUE_SPAN) | (low < -VAGUE_REACH) | (high > VAGUE_REACH)
            too_vague = ~self.vague & (constrained & extreme | ~(high - low).isfinite())
            found = [bool(part.any()) for part in too_vague.split(self.sizes)]
            if not any(found):
                break
            self.vague |= self._columns([i == found.index(True) for i in range(len(sites))])
        settled = self.vague | constrained
        # The pilot's median is rough, and a wide prior that covers 0 is mostly centred there.
        self.centres = middle.masked_fill(settled | (low * high < 0), 0)
        self.spans = (high - low).masked_fill(settled, 0)

    def _one(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Run the model. `row` holds unconstrained values, then flags for where to draw instead.

        Returns the point in the sampler's space and in unconstrained space.
        """
        given, use_prior = (split(half, self.survey.sites) for half in row.chunk(2))
        points, unconstrained = {}, {}

        def choose(site: Site, fn: Any) -> Tensor:
            transform, free = biject_to(support_of(fn)), given[site.name]
            with suppress(NotImplementedError):  # An improper prior cannot be drawn from.
                free = transform.inv(fn.sample()).where(use_prior[site.name] > 0, free)
            value = transform(free)
            unconstrained[site.name] = free
            points[site.name] = site.to_free(value, support_of(fn)) if site.walled else free
            return value

        latents_of(self.model, self.survey, choose)
        point, free = (
            torch.cat([parts[site.name].reshape(-1).to(row) for site in self.survey.sites])
            for parts in (points, unconstrained)
        )
        return point, free
