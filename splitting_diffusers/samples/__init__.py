"""Weighted samples, their statistics with error bars, and their file."""
