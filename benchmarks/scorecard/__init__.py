"""Posteriors with known answers, which show whether a change made the sampler worse."""
