"""DP3, as an independent predictor and calibrator."""

import os
import shutil
import subprocess
import sysconfig

import pytest

PROGRAM = shutil.which("DP3") or shutil.which("DP3.py", path=sysconfig.get_path("scripts"))
needs_dp3 = pytest.mark.skipif(not PROGRAM, reason="DP3 is not installed")


def dp3(ms, *words):
    """Works in place, from the folder that holds the set."""
    done = subprocess.run(
        [PROGRAM, f"msin={ms}", "msout=.", "numthreads=1", *words],
        cwd=ms.parent,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
