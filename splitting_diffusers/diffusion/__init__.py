"""Diffusion models as processes.

`loop` is the denoising loop, which joins a network and a scheduler (`schedulers/`). `denoising` builds it for a user's
own network. `replay/` makes a process of any stock pipeline's own call instead. `pipelines/` chooses between the two
for a call of `SplittingPipeline`, and loads and saves pipelines.
"""
