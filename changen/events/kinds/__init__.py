"""The events that changen has, a file for each kind."""
