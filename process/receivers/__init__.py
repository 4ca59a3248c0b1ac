"""The receivers and their common interface."""
