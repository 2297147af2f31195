"""What the import contracts in pyproject.toml cannot say."""

from pathlib import Path

import quadkeras


def test_at_most_three_modules_lie_outside_the_folders():
    assert len(list(Path(quadkeras.__file__).parent.glob("*.py"))) <= 3
