"""Formulas traced to tapes, their derivatives, and interpreters in floats, limbs and balls."""
