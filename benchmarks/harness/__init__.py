"""What all benchmarks share: the command line, timing, saved results and Markdown."""
