"""Random families of problems with exact answers, beside textbook rivals: `python -m benchmarks.trials`."""
