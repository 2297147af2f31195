"""Fields on a grid or a mesh: NetCDF, xarray objects, and folders with one snapshot a file."""
