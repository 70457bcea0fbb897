"""Solvers that share no code with jaxbdg. They read only the matrices that a junction was given."""
