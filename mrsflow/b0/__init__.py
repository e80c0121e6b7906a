"""B0-map patching: the lineshape that a field map predicts, and spectra generated from maps."""
