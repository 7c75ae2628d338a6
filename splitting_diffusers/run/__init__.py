"""One call, from its options to its samples.

`api` is the door. `options` declares what a call takes, and `request` checks it. `method` chooses what to run, and
`execution` runs that choice: an `opening` such as a pilot settles the plans, `growing` turns them into
finished groups, and `fitting` turns a pilot into an allocation.
`identity` and `witness` tell whether two calls are the same, so that `folder` can resume a run and `workers` can
share one. `seeds`, `memory`, `allocator` and `progress` each look after what their names say.
"""
