"""The steps between a raw scan and a spectrum ready to fit."""
