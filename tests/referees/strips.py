"""Strips of a square lattice between two leads."""

import numpy as np

import jaxbdg as jb


def slice_of(width):
    return 4 * np.eye(width) - np.eye(width, k=1) - np.eye(width, k=-1)


def strip(potential, gaps=(0, 0), flux=0.0, **options):
    """`potential` is an array (length, width), and sites count along its rows."""
    length, width = np.shape(potential)
    hop = -np.diag(np.exp(1j * flux * (np.arange(width) - (width - 1) / 2)))
    forward, ends = np.kron(np.eye(length, k=1), hop), np.eye(length * width)
    center = np.kron(np.eye(length), slice_of(width)) + forward + forward.conj().T + np.diag(np.ravel(potential))
    leads = {
        "L": jb.Lead(slice_of(width), hop.conj(), gaps[0], hop @ ends[:width]),
        "R": jb.Lead(slice_of(width), hop, gaps[1], hop.conj() @ ends[-width:]),
    }
    return jb.Junction(center, leads, **options)
