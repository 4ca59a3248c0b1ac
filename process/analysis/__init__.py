"""Rates, intervals, pairs and gains."""
