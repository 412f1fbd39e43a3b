"""Floating-point evidence: the decay of the spectrum, sampled norms, the N-body check."""
