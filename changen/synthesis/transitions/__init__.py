"""The odds with which the 'edit' event turns one class into another."""
