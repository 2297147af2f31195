"""What marks a file as an export. Its writers and its readers share this, and `--help` loads it."""

VERSION_KEY = "quadkeras_format_version"
OPERATOR_SUFFIXES = {"npz": (".npz",), "mat": (".mat",), "hdf5": (".h5", ".hdf5")}
