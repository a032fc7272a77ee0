"""Warm-up for posteriors that no mixture of Gaussians describes: independent exact chains."""
