"""A whole call: pilot, fit and trees, over one process or many, with checkpoints."""
