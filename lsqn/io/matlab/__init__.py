"""The part of MATLAB's language in which data files are written: arithmetic on real matrices."""
