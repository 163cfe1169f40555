"""Each module has `read(path, format, check_size)` and `write(path, picture, format)`."""
