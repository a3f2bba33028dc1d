"""Which differences in value are significant, given rounding and noise."""
