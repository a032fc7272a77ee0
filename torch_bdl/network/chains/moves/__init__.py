"""The moves that only networks use. They follow the conventions of `torch_bdl.moves`."""
