"""`--report`: one page with the figures, and a map on which each change can be checked."""
