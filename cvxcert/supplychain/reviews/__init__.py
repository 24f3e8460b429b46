"""What the commands `violations`, `probability`, `rank` and `review` find, as pages."""
