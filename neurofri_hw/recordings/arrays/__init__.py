"""Events kept as arrays: in NumPy's, MATLAB's and HDF5 files, or in memory."""
