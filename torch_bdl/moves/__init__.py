"""Internal. One file a move: (ensemble, settings, generator) -> (ensemble, outcome)."""
