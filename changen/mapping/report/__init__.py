"""The page that shows a map and its figures."""
