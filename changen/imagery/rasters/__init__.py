"""One image: its pixels, bands, no-data and grid."""
