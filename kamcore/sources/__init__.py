"""From files, typed values and Simulations to one `System`."""
