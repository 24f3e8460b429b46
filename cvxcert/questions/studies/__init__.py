"""Questions that take many searches on one model."""
