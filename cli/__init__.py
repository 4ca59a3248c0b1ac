"""The `idmalab` command."""
