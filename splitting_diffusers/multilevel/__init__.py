"""`estimate`: a mean or a quantile to a stated accuracy, from runs at several step counts.

`api` is the loop. `stopping` says when it ends, and `planner` which batches of which `levels` come next. `batches` runs
them, on `shared_noise` where a level is a difference. `statistics` reduces them to each level's mean and variance, and
`combination` weighs those into one value. `assessment` judges that value, and `answer` presents it. `tuning` has the
constants, and `legacy` reads the pilots of earlier folders.
"""
