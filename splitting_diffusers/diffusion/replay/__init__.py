"""Any stock pipeline as a `Process`, by running its own `__call__` and steering it from inside.

A particle is one stock call for one sample, fed the normal draws of its ancestors. A *lane* is such a call for a batch
of particles, which pauses whenever it enters `scheduler.step`. A running call cannot be copied, so a fork starts new
lanes and *fast-forwards* them: their denoisers are skipped until they reach the step of the fork, where they take over
the particles' state. A *segment* is what a call does from one pause to the next.

In reading order: `stock`, `steering`, `lanes`, `process`, `checks`, and `preparation`, which joins them.
"""
