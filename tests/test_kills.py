import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the victims are forks")
@pytest.mark.long
def test_fifty_kills_lose_nothing(tmp_path):
    job = [sys.executable, Path(__file__).with_name("kill_job.py"), "counts.json"]
    done = subprocess.run(job, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    counts = json.loads((tmp_path / "counts.json").read_text())
    assert counts["fit kills"] + counts["save kills"] == 50
    # The kills fell during the work, and the work still got done.
    assert "resuming from out.checkpoint" in done.stderr
    assert counts["finished"] >= 1 and counts["left the earlier file"] >= 5
