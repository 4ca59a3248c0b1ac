"""One file type each, behind one interface."""
