import os
from pathlib import Path

import jax
import pytest

import acijax as aj

jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the suite's time. The notebooks run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def optimised():
    """Compile as for a user, in a test that mostly computes."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared():
    """The folder with the authors' results (reference/) and ENSO data (enso/)."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("ACIJAX_TEST_DATA", default))
    if not (folder / "reference").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"No reference data in {folder}; set ACIJAX_TEST_DATA."
        )
    return folder


@pytest.fixture(scope="session")
def dyad():
    """The default dyad, a 12,000-step path of it, and the ACI of y on x."""
    model = aj.models.Dyad()
    record = aj.simulate(model, t1=12.0, dt=1e-3, key=jax.random.key(0))
    return model, record, aj.aci(model, record, cause="y", effect="x")
