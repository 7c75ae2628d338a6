"""`estimate`: a mean to a stated accuracy, from runs at several step counts.

A `ladder` holds the samplers that may run: the user's at halved steps, and perhaps a quicker solver. A *level* is one
sampler's mean, or the difference between two that run on `shared_noise`. An *order* asks for one batch of a level.

`api` is the door, and `goal` checks what it asks. `survey` opens a run, and `rounds` decides the later orders.
`measuring` runs an order and makes `readings` of it, `evidence` gathers those, and `journal` records the orders for a
resume. `bias` learns how the bias falls with the steps, `design` weighs the levels and shares out a budget, and
`assessment` joins the two into a value and its errors. `answer` is the result.
"""
