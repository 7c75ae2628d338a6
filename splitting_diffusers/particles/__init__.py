"""The engine that runs a plan of trees on any process."""
