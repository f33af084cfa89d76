"""Files on disk: whole writes, HDF5 with named dimensions, and the presets."""
