"""A user's unchanged sampling loop as a `Process`.

A particle is one path of the loop: its random draws, and what the network gave for it. A batch of particles shares a
*call* of the user's function, which is paused after every use of the network. A running call cannot be copied, so a
fork starts new calls and *replays* the past to them from a log, with the network skipped. A replay must hand the
network the inputs that it had the first time, or the run stops. So the log is a cache, which cannot change the law.

In reading order: `randomness` and `rows`, on which a `call` stands; `dry_runs`, from which `checks` and `schedule`
learn what the loop does; `replay`, `previews` and `ranking`, with which `stepping` moves particles; then `process`,
`preparation` and `interface`, which join them.
"""
