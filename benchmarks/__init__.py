"""Benchmarks, written against the public interface. Run them from the repository's root with `python -m`."""
