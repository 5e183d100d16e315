import gc
import os
from pathlib import Path

import jax
import pytest

import acijax as aj

from .in_place import overwriting_kernels

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["ACIJAX_NO_CACHE"] = "1"
# For the workers and notebooks, whose BLAS threads would otherwise spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="Compile as a user's code is.")


def pytest_configure(config):
    # Compiling is nearly all of the suite's time, so by default it is done in haste.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("--optimised"))
    if not config.getoption("--optimised") and jax.__version_info__[:2] == (0, 10):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: "notebooks" not in item.name)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel is mapped into memory, and past 65,530 maps Linux kills a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def no_kernel_reads_what_it_overwrites():
    """Look at every program that a test compiles, on the release that has this fault."""

    def checked(*args, **kwargs):
        program = compile_and_load(*args, **kwargs)
        found = overwriting_kernels(program.hlo_modules()[0].to_string())
        if found:
            pytest.fail(f"XLA may overwrite what {found} read: rearrange that arithmetic.")
        return program

    with pytest.MonkeyPatch.context() as patch:
        if jax.__version_info__[:2] == (0, 10):
            compile_and_load = jax._src.compiler.backend_compile_and_load
            patch.setattr(jax._src.compiler, "backend_compile_and_load", checked)
        yield


@pytest.fixture
def optimised(request):
    """Compile as for a user, in a test that mostly computes."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    pytest_configure(request.config)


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
