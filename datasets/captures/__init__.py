"""Capture files: what they hold, reading, writing and simulating them."""
