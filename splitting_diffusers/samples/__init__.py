"""Weighted samples, their estimates and their files."""
