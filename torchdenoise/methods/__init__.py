"""The denoisers: one file per method, one folder per principle."""
