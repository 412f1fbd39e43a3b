"""A computer-assisted proof that a given state stays near a stored torus for a long time.

Start reading at `certificate.py`, which applies `lemmas.py` to the bounds of `tube.py` and to the
box of states that `initial_box.py` encloses. docs/stability-theorem.md proves each step.
"""
