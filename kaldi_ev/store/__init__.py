"""Our own files: final.ev, statistics and speakers' states."""
