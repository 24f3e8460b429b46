"""Turn the evidence that a search kept into a certificate."""
