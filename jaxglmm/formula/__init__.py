"""A formula's text becomes terms. Nothing here reads a table."""
