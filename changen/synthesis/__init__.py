"""Planning a run of `changen synth`, and making its samples."""
