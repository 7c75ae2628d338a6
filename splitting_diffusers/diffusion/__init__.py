"""Diffusion models as processes.

`process` is the denoising loop. It joins a network, which `network/` calls in batches with its conditions, and a
scheduler, which `schedulers/` copies and feeds with our noise. `denoising` builds that loop for a user's own network.
`pipelines/` builds it from a diffusers pipeline, and saves and loads those with their allocation.
"""
