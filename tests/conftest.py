"""Shared settings. Compilation is much of the suite's time, so it is made cheap and shared.

Every test runs with implicit promotion of types and of ranks forbidden.
"""

import contextlib
import gc
import importlib
import os
import warnings
from importlib.metadata import version

os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_force_host_platform_device_count=4",
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_backend_extra_options="
        "xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1",
        "--xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else "",
        "--xla_cpu_parallel_codegen_split_count=1",
        os.environ.get("XLA_FLAGS", ""),
    ]
)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import chex
import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

MARKERS = {
    "exhaustive": "a case that only `make test-all` runs",
    "optimised": "runs for long enough to repay XLA's optimisations, which other tests go without",
    "lenient": "runs another library that promotes implicitly",
}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked exhaustive")


def pytest_configure(config):
    for name, meaning in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".xla_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if not hasattr(config, "workerinput"):
        # ArviZ's first import of the day writes a file, and parallel workers would race for it.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ImportError):
            importlib.import_module("arviz")


# A machine that cannot install these still runs every test that can do without them.
OPTIONAL = {"arviz", "blackjax", "geopandas", "pyproj", "shapely"}


def skipped_if_a_package_is_missing(report, call, node):
    """The library's own ``ImportError`` has the missing package as its cause."""
    error = call.excinfo.value if call and call.excinfo else None
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL:
            report.outcome = "skipped"
            report.longrepr = str(node.path), 0, f"needs {error.name}, which is not installed"
        error = error.__cause__
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return skipped_if_a_package_is_missing(report, getattr(report, "call", None), collector)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return skipped_if_a_package_is_missing((yield), call, item)


def pytest_ignore_collect(collection_path, config):
    """Only `make test-all` installs the packages of these files."""
    if collection_path.name in ("test_frameworks.py", "test_packages.py") and not config.getoption(
        "--all"
    ):
        return True
    return None


def is_optimised(item):
    return item.get_closest_marker("optimised") is not None


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in its own hook.
def pytest_collection_modifyitems(config, items):
    """Keep tests that share compiled programs on one worker, and run the optimised ones first.

    A worker reuses a program however it was compiled. In the other order, a long test could
    inherit the slow code of a short one. The short tests also fill the end of a run evenly.
    """
    if not config.getoption("--all"):
        config.hook.pytest_deselected(
            items=[i for i in items if i.get_closest_marker("exhaustive")]
        )
        items[:] = [i for i in items if not i.get_closest_marker("exhaustive")]
    items.sort(key=lambda item: not is_optimised(item))
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            group = item.module.__name__.removeprefix("tests.") + ".optimised" * is_optimised(item)
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    """Tracing makes millions of objects, and each collection would visit all the modules too."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.hookimpl(tryfirst=True)  # Before any fixture compiles.
def pytest_runtest_setup(item):
    """Unoptimised code compiles about three times as fast, and runs about five times as slowly."""
    jax.config.update("jax_disable_most_optimizations", not is_optimised(item))
    chex.clear_trace_counter()


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


# It is part of jit's cache key, so that no program traced for one policy is reused for the other.
ON_ACCELERATOR = jax.make_user_context(False)


@pytest.fixture
def accelerator(monkeypatch):
    """The library takes the CPU for a GPU, with room for a few thousand lanes at once."""
    questions = []

    def default_backend():
        questions.append(ON_ACCELERATOR.value)
        return "gpu"

    monkeypatch.setattr(jax, "default_backend", default_backend)
    monkeypatch.setattr("contdpp_jax.execution.policy._USUAL_MEMORY", 2**27)
    with ON_ACCELERATOR(True):
        yield
    assert questions and all(questions)


@pytest.fixture(params=["cpu", "accelerator"])
def policy(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")
    return request.param


@pytest.fixture(autouse=True)
def _promotion(request):
    if not request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _bounded_mappings():
    """Each executable maps memory, and Linux allows a process 65,530 mappings."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 40000:
                jax.clear_caches()


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
