"""Starting values: each response without its effects, and from its residuals a rough G for each group."""
