"""From a call of `SplittingPipeline` to a process, and from its samples to the output.

`routing` sorts the arguments and chooses a `Route` (see `interface`): our own loop around a UNet (`unet_route`), or the
stock pipeline's call (`stock_route`). `components` and `loading` make the pipeline object, and save it.
"""
