"""Samples and results for other tools."""
