"""Measuring each user's link, and setting its level."""
