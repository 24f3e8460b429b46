"""What a master holds in place of a copy of the recourse."""
