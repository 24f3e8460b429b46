"""Policies: recourse that is affine in the uncertain entries that it sees."""
