"""Any stock pipeline as a `Process`, by running its own `__call__` and steering it from inside.

A particle is one stock call for one sample, fed the normal draws of its ancestors. A batch of particles shares a
*paused call*, which waits whenever it enters `scheduler.step`. A *segment* is what a call does from one pause to the
next. A running call cannot be copied, so a fork starts new calls and *fast-forwards* them: their denoisers are skipped
until they reach the step of the fork, where they take over the particles' state.

In reading order: `stock_call`, `steering` (on a `coroutine`), `module_state`, `trace`, `lockstep`, `paused_call`,
`process`, `checks`, and `preparation`, which joins them.
"""
