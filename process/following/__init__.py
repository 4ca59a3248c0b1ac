"""Decoding a capture while it is recorded."""
