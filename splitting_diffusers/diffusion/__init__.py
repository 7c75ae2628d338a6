"""A diffusers model with its scheduler, as a `Process`."""
