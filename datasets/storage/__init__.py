"""Crash-safe tables, outputs and locks."""
