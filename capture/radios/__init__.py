"""The binding, one radio, and its streams."""
