"""Recordings made with other tools."""
