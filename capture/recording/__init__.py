"""The recording loop, saving and resuming."""
