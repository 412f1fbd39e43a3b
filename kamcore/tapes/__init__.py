"""Formulas recorded as tapes, and the interpreters that evaluate them.

A formula such as the Hamiltonian is written once, as ordinary Python arithmetic. Running it on
`Traced` numbers records a *tape*: a list of elementary operations with exact rational constants and
no branches. tape.py records tapes and differentiates them. An *interpreter* evaluates a tape at
many points in one number type:

- in_floats.py works in float64 or complex128, for the solver.
- in_balls.py and in_affine.py work in complex balls and in affine forms, for the proof.
- in_arb.py works in the balls of Arb at a single point, for the state of a proof of stability.
- in_limbs.py works in the fixed-point limbs of kamcore.arithmetic, for errors of many digits.

Limbs can only be added and multiplied, within a fixed range. So lowering.py first translates the
tape to a *program* of scaled sums and products, which program.py defines. optimiser.py merges its
sums and drops needless limbs, and assembly.py turns it into machine code. docs/rounding.md,
sections 4 and 5, bounds the rounding errors of a program.
"""
