"""Reading a stock pipeline: the arguments of its call, its output, and its networks."""
