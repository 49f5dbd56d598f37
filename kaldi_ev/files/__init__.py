"""Files of any kind: opening them, text as people save it, atomic output, and whose they are."""
