"""Where the voxel lies, and what tissue it holds."""
