"""An extension: `read` opens gzipped JSON, such as `{"t": [0, 1], "prey": [3, 4]}`."""

import gzip
import json

import numpy as np

import quadkeras as qk


def read_json(path):
    with gzip.open(path, "rt") as stream:
        return {name: np.array(values, float) for name, values in json.load(stream).items()}


qk.register_format(".json.gz", read_json)
