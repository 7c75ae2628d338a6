"""Calling a denoising network: in batches, with its conditions, and in the quickest mode."""
