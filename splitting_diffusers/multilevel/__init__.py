"""`estimate`: a mean or a quantile to a stated accuracy, from runs at several step counts.

`api` is the loop. `stopping` says when it ends, and `planner` which batches of which `levels` come next. `batches` runs
them, on `shared_noise` where a level is a difference. `statistics` reduces them to a mean and a variance for each
level, `combination` weighs those into one value, and `answer` presents it. `tuning` has the constants.
"""
