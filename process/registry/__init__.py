"""Names, settings and versions of receivers."""
