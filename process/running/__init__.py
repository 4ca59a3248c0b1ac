"""Running receivers over captures, archives and sweeps."""
