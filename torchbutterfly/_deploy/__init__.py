"""Makes a compressed model ready for the runtime where it is served."""
