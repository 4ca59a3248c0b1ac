"""Making the users send at once: by a beacon, or by a shared PPS."""
