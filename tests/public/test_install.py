"""Installed outside the checkout, the package fits the joint model."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FIT = """
import sys
sys.path.insert(0, "site")
import jaxglmm as jg, pandas as pd
fit = jg.sports.rank(pd.read_csv("games.csv"), home_advantage=False).fit
print(jg.__file__, fit.converged, fit.covariance["team"].iloc[2, 2], sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_fits_joint_football(source, external_data, tmp_path):
    as_users_have_it = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}

    def python(*arguments):
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=as_users_have_it,
            check=True,
            capture_output=True,
            text=True,
        )

    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    external_data("football2012").to_csv(tmp_path / "games.csv", index=False)
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", requirement)
        (requirement,) = (tmp_path / "wheels").iterdir()
    python("-m", "pip", "install", "--no-deps", "--target", "site", requirement)
    location, converged, variance = python("-c", FIT).stdout.splitlines()
    assert (tmp_path / location).resolve().is_relative_to(tmp_path.resolve()) and converged == "True"
    assert float(variance) == pytest.approx(1.51027, rel=1e-4)
