"""Arrays and threads."""
