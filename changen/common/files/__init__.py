"""Writing files safely, here or in an object store, and reading those of other people."""
