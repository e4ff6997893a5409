"""Where and how the work runs: threads, progress, timings and warnings."""
