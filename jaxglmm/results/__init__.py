"""A fit, and all that is done with it afterwards."""
