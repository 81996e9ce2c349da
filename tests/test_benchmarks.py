"""The benchmarks' scripts start, whichever data files there are."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_script_imports_and_a_missing_file_costs_only_its_own_problems(tmp_path):
    (tmp_path / "shor.json").write_text('{"source": "made up", "a": [[0]], "b": [1]}')
    scripts = ", ".join(f"benchmarks.{path.stem}" for path in ROOT.glob("benchmarks/[a-z]*.py"))
    code = f"import {scripts}; print(*benchmarks.problems.suite.LEFT_OUT)"
    environment = os.environ | {"PLBL_DATA": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == ["TR48", "Colville1", "ShellDual", "Steiner2"], run.stderr
    assert "TR48 is left out: it needs tr48.json" in run.stderr
