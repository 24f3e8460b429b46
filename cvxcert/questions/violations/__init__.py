"""Every scenario past a threshold."""
