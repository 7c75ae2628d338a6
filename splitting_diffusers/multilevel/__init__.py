"""`estimate`: a mean to a stated accuracy, from runs at several step counts (Giles, 2008).

`api` is the loop, and `goal` checks what it is asked. The `planner` asks for batches of `levels`, and `batches` runs
them, a difference on `shared_noise`. `bias` and `weights` turn what they measured into a value with its errors: the
`answer`.
"""
