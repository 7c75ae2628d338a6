"""Moving particles through a process: plans, couplings and the engine, and the `Strategy` that directs them."""
