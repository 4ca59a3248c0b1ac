"""The `joint` receiver."""
