"""Internal. The options, starting or resuming, hand-outs and the stored formats."""
