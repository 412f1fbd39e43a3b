"""What an N-body run tells: frequencies, a diagnosis, and a first guess of the torus."""
