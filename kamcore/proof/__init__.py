"""A computer-assisted proof that an invariant torus lies next to a stored one."""
