"""The stability classes, one a file, and what they share."""

from quadkeras.utils.moved import moved_from

__getattr__ = moved_from(__name__)
