"""From a call of `SplittingPipeline` to a process, and from its samples to the output.

`routing` sorts the arguments and chooses a `Route`: our own loop around a UNet (`direct`), or the stock
pipeline's call (`wrapped`). `loading` makes the pipeline object, and saves it.
"""
