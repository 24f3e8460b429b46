"""Go through the scenarios of a discrete set, solving as few as can be."""
