"""Moving batches of particles through a call: what it does for one (`trace`), and a `lane` for each batch."""
