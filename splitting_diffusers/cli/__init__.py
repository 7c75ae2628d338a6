"""The `splitting-diffusers` command."""
