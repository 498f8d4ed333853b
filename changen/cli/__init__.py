"""The command line: flags made from the settings, progress and messages."""
