"""Virtual radios that stand in for pyuhd."""
