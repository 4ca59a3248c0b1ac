"""Settings and bench files."""
