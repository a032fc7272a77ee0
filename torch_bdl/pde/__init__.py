"""The paper's three equations for the density, solved on a periodic grid in one dimension.

| equation | `solve(...)` with |
|---|---|
| Fokker-Planck with birth-death | the defaults |
| Fokker-Planck | `birth_death=False` |
| pure birth-death | `diffusion=False` |

Start with `solve`, in `solver.py`. The time steps are in `steps.py`.
"""

from torch_bdl.pde.solver import Solution, solve

__all__ = ["Solution", "solve"]
