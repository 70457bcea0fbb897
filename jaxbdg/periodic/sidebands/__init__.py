"""All observables under any periodic drive, from the sidebands of its scattering states."""
