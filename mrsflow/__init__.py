"""In vivo 1H MR spectroscopy, from scanner files to concentrations."""

import os

from mrsflow._version import __version__

# Nipype checks its version over the network on import unless these are set.
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

__all__ = ["__version__"]
