"""One call, from its options to its samples: the runner, the store and the signature."""
