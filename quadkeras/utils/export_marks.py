"""What marks a file as an export. Its writers and its readers share this, and `--help` loads it."""

# Version 2 is for models with hidden states, feedthrough or dead time. Others are written as 1.
FORMAT_VERSION = 2
VERSION_KEY = "quadkeras_format_version"
OPERATOR_SUFFIXES = {"npz": (".npz",), "mat": (".mat",), "hdf5": (".h5", ".hdf5")}
