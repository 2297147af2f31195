"""`python -m quadkeras`."""

from quadkeras.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
