"""The direct solver: block elimination of groups, and a dense factor of what remains."""
