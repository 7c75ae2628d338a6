"""`estimate`: a mean to a stated accuracy, from runs at several step counts.

A `ladder` holds the samplers that may run: the user's at halved steps, and perhaps a quicker solver. A *level* is one
sampler's mean, or the difference between two that run on `shared_noise`. `orders` ask for batches of levels.

`api` is the door and the loop, and `goal` checks what it asks. `survey` opens a run, and `rounds` decides the later
orders. `measuring` runs one and makes `readings` of it, `evidence` gathers those, and `journal` records the orders.

To weigh the evidence, `variances` guards it against luck, and `pooling` sums it over the coordinates. From that, `bias`
learns how the bias falls and `prices` what each level costs, and `design` finds the weights and shares out a budget.
`assessment` gives the value and its errors, of which `conclusion` makes the `answer`.
"""
