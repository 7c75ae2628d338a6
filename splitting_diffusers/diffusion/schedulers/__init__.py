"""Running any diffusers scheduler on particles.

In reading order: `formulas` has the schedulers' conventions, and `catalogue` tells which class follows which.
`stepping` takes one step, `variants` makes other samplers of the same law, and `schedule` sets one up for a run.
"""
