"""Running receivers over captures."""
