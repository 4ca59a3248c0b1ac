"""Finding frames in windows and streams."""
