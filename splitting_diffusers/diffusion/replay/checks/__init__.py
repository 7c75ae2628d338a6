"""Finding out how a pipeline can be batched and resumed, and which of its arguments list conditions."""
