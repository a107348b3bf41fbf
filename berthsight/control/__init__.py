"""The caller's side of the loop: the chaser's own motion, and flying what guidance asks for."""
