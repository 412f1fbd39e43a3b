"""The torus of any model and dimension: its frequency, grid, spectrum and store."""
