"""Running any diffusers scheduler on particles: copying it in mid-run, and supplying its noise."""
