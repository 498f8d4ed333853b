"""One function for each job, from settings to a typed result. It knows nothing of terminals.

Each function imports what is heavy only when it runs, so that `changen --help` stays quick.
"""
