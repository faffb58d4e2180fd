"""Which back end a name gives, and what is said when CUDA cannot run."""

import json
import sys
import warnings

import pytest

import simpiv
from simpiv.backends import select
from simpiv.backends.cuda import startup
from simpiv.cli.main import main
from simpiv.core.errors import BackendError, InputError, SimpivWarning
from simpiv.study import doctor
from simpiv.study.engine.cluster import _cards_of
from tests.backends.cuda.emulator import CUDARuntimeError, Memory, emulated

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("error::simpiv.core.errors.SimpivWarning"),
]

TOO_OLD = "nvrtc: error: invalid value for --gpu-architecture (-arch)"  # NVRTC 13, given sm_61
BUSY = "cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable"


@pytest.fixture
def install(monkeypatch):
    """Puts a module, or None, in CuPy's place."""

    def forget():
        select._best.cache_clear()
        select._cuda.cache_clear()

    forget()
    yield lambda module: monkeypatch.setitem(sys.modules, "cupy", module)
    forget()


@pytest.fixture
def cupy(install):
    gpu = emulated().gpu
    install(gpu)
    return gpu


def raising(fault):
    def call(*arguments, **keywords):
        raise fault

    return call


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "CUDA", "cuda:0 ", "", None, 0])
def test_an_unknown_name(name):
    with pytest.raises(InputError, match="is not one of auto, cpu, cuda"):
        select.get_backend(name)


def test_a_working_gpu_is_picked(cupy):
    assert select.get_backend("auto") is select.get_backend("cuda") is select.get_backend("cuda:0")
    assert select.get_backend("auto").name == "cuda"
    assert cupy.cards_used == {0}
    select.get_backend("cuda:1")
    assert cupy.cards_used == {0, 1}
    with pytest.raises(BackendError, match="there is no cuda:2; CUDA shows 2"):
        select.get_backend("cuda:2")


def test_without_cupy(install):
    install(None)
    with pytest.raises(startup.NoGpuError, match=r"CuPy is not installed.*cuda13.*cuda12"):
        select.get_backend("cuda")
    assert select.get_backend("auto").name == "cpu"


@pytest.mark.parametrize(
    ("driver", "status", "said"),
    [
        (0, "cudaErrorInsufficientDriver", "no NVIDIA driver; install it"),
        (13000, "cudaErrorNoDevice", "no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES"),
    ],
)
def test_without_a_gpu_auto_is_silent(cupy, driver, status, said):
    cupy.cuda.runtime.driverGetVersion = lambda: driver
    cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(1, status))
    with pytest.raises(BackendError, match=said):
        select.get_backend("cuda")
    assert select.get_backend("auto").name == "cpu"


@pytest.mark.parametrize(
    ("part", "replacement", "said"),
    [
        ("__version__", "13.6.0", "older than 14.*cuda13"),
        ("RawModule", raising(RuntimeError("Failed to find CUDA headers")), "headers.*cuda13"),
        ("RawModule", raising(SyntaxError("bad")), "filter.cu does not compile here .bad"),
        ("RawModule", raising(SyntaxError(TOO_OLD)), "does not support the card.*cuda12"),
        ("empty", raising(CUDARuntimeError(46, BUSY)), "wait for the program"),
        ("empty", raising(MemoryError("Out of memory")), "free some of the GPU's memory"),
        ("run", lambda launch: None, "wrong answer"),
        (
            "getDeviceCount",
            raising(CUDARuntimeError(35, "InsufficientDriver")),
            "update the driver",
        ),
        ("getDeviceCount", raising(CUDARuntimeError(3, "InitializationError")), "spawn"),
    ],
)
def test_a_broken_gpu_is_named_and_auto_warns(cupy, part, replacement, said):
    setattr(cupy if hasattr(cupy, part) else cupy.cuda.runtime, part, replacement)
    with pytest.raises(BackendError, match=said):
        select.get_backend("cuda")
    with pytest.warns(SimpivWarning, match=said):
        assert select.get_backend("auto").name == "cpu"


def test_an_unknown_fault_asks_for_a_report_and_a_new_cupy_replaces_the_old(cupy):
    cupy.RawModule = raising(RuntimeError("something new"))
    with pytest.raises(BackendError, match=r"something new.*report it") as unknown:
        select.get_backend("cuda")
    assert "install" not in str(unknown.value)
    cupy.RawModule = raising(SyntaxError(TOO_OLD))
    with pytest.raises(BackendError, match=r"first run `pip uninstall cupy.*then install"):
        select.get_backend("cuda")


@pytest.fixture
def unwarned():
    with warnings.catch_warnings(action="ignore", category=SimpivWarning):
        yield


def test_a_chosen_card_is_the_only_one_opened(cupy, unwarned, tmp_path):
    simpiv.run(doctor.wake_setup(64, 64, 2), "cuda:1", uncertainty=False)
    simpiv.write_images(doctor.wake_setup(64, 64, 2), tmp_path / "images", "cuda:1")
    simpiv.correlate_files(tmp_path / "images", tmp_path / "vectors.nc", backend="cuda:1")
    assert cupy.cards_opened == cupy.cards_used == {1}


def test_work_that_is_recorded_as_the_cpus_opens_no_card(cupy, unwarned, tmp_path):
    simpiv.write_images(doctor.wake_setup(96, 96, 4), tmp_path / "images", "cpu")
    options = {"backend": "cpu", "windows": (32, 14), "uncertainty": "correlation-statistics"}
    simpiv.correlate_files(tmp_path / "images", tmp_path / "vectors.nc", **options)
    simpiv.series_statistics(tmp_path / "vectors.nc")
    assert not cupy.cards_opened


def test_all_cards_share_the_pairs_and_give_the_numbers_of_one(
    cupy, unwarned, tmp_path, monkeypatch
):
    monkeypatch.setattr("simpiv.study.engine.scheduler.CHUNK", 2)
    monkeypatch.setattr("simpiv.study.measured.batches._LARGEST_BATCH", 1)
    setup = doctor.wake_setup(64, 64, 8)
    simpiv.write_images(setup, tmp_path, "cpu")
    for job in (
        lambda backend: simpiv.simulate(setup, backend),
        lambda backend: simpiv.correlate_files(tmp_path, backend=backend).load(),
    ):
        alone, cards = job("cuda:0"), set()
        select.get_backend("cuda:1")
        cupy.watch = lambda launch, cards=cards: cards.update(
            argument.card for argument in launch.arguments if isinstance(argument, Memory)
        )
        assert job("cuda:all").equals(alone)
        assert cards == {0, 1}


@pytest.mark.parametrize(
    ("workers", "cards", "expected", "sharers"),
    [
        (1, 2, [[0, 1]], 1),
        (2, 2, [[0], [1]], 1),
        (2, 4, [[0, 2], [1, 3]], 1),
        (3, 2, [[0], [1], [0]], 2),
    ],
)
def test_a_machines_workers_share_out_its_cards(workers, cards, expected, sharers):
    here = [f"tcp://first.invalid:{4000 + n}" for n in range(workers)]
    found = [_cards_of(worker, ["tcp://a.invalid:4000", *here], cards) for worker in here]
    assert [list(own) for own, _ in found] == expected
    assert {count for _, count in found} == {sharers}


def test_a_fault_in_mid_run_names_its_cause_the_checkpoint_and_the_cpu(
    cupy, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("simpiv.study.engine.scheduler.CHUNK", 1)
    select.get_backend("cuda").lanes = 1
    seeded = []

    def watchdog(launch):
        seeded.append(launch.name == "seed_particles")
        if sum(seeded) > 2:
            raise CUDARuntimeError(702, "cudaErrorLaunchTimeout")

    cupy.watch = watchdog
    small = "--set", "camera.resolution=[64,64]", "--set", "run.pairs=4"
    assert main(["run", "vortex", *small, "--backend", "cuda", "-o", str(tmp_path / "o")]) == 2
    said = " ".join(capsys.readouterr().err.split())
    assert "cudaErrorLaunchTimeout" in said and "watchdog" in said and "--backend cpu" in said
    assert str(tmp_path / "o" / "checkpoint") in said and any((tmp_path / "o/checkpoint").iterdir())


@pytest.fixture
def quick(monkeypatch):
    timed = doctor.pairs_per_second
    monkeypatch.setattr(doctor, "pairs_per_second", lambda backend, *_: timed(backend, 64, 0))
    monkeypatch.setattr(doctor, "kernel_setups", lambda: [doctor.wake_setup(64, 64, 1)])


def test_doctor_without_a_gpu(install, quick, capsys):
    install(None)
    assert main(["doctor"]) == 0
    assert "CuPy is not installed" in capsys.readouterr().out
    assert main(["doctor", "--json"]) == 0
    backends = json.loads(capsys.readouterr().out)["backends"]
    assert backends["cpu"]["pairs_per_second"] > 0 and not backends["cuda"]["works"]
    assert main(["doctor", "--backend", "cuda"]) == 2


def test_doctor_with_a_gpu(cupy, quick, capsys):
    assert main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert said.count("pairs/s") == 2 and "Emulator" in said and "The GPU agrees" in said
    cupy.run = raising(RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS"))
    assert main(["doctor"]) == 1
    assert "FAILED   RuntimeError: CUDA_ERROR_ILLEGAL_ADDRESS" in capsys.readouterr().out
