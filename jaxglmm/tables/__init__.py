"""A table of any library becomes columns of numbers or of coded labels."""
