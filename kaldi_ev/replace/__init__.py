"""Switching a user's recipe to eigenvoices, and running its own scripts with some of their jobs exchanged."""
