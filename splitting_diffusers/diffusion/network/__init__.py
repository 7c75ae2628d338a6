"""The inputs of a user's own network."""
