"""The residual, Newton's method, continuation, the fit and refinement. It knows no planets."""
