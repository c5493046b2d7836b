"""A checkpointed run goes on where it stopped, and loses nothing."""

import errno
import gc

import jax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Levy, coarse, small_run

import mvjax as mv
from mvjax.models import Example1

pytestmark = pytest.mark.unchecked


@pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")
@pytest.mark.long
def test_a_run_resumes_on_other_devices(tmp_path):
    checkpoint = mv.Checkpoint(tmp_path)
    small_run(save_at=[0.5], mesh=mv.device_mesh(2), checkpoint=checkpoint)
    resumed = small_run(t1=2, save_at=[0.5, 2], mesh=mv.device_mesh(3), checkpoint=checkpoint)
    assert_allclose(resumed.xs, small_run(t1=2, save_at=[0.5, 2]).xs, atol=1e-5)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="other files"):
        small_run(checkpoint=mv.Checkpoint(tmp_path))


def test_a_run_that_stored_nothing_does_not_hold_its_directory(tmp_path):
    with pytest.raises(mv.SimulationError):
        small_run(Example1(sigma_slope=1e30), checkpoint=mv.Checkpoint(tmp_path))
    assert_array_equal(small_run(checkpoint=mv.Checkpoint(tmp_path)).final, small_run().final)


@pytest.mark.filterwarnings("ignore:coroutine")
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    checkpoint = mv.Checkpoint(tmp_path)
    small_run(checkpoint=checkpoint)
    with monkeypatch.context() as patch:
        patch.setattr(ocp.JsonCheckpointHandler, "async_save", full)
        with pytest.raises(OSError, match="last one is intact"):
            small_run(t1=2, save_at=[1, 2], checkpoint=checkpoint)
    gc.collect()  # Orbax's abandoned coroutine warns now, and not in a later test.
    assert_array_equal(
        small_run(t1=2, save_at=[1, 2], checkpoint=checkpoint).final, small_run(t1=2).final
    )


@coarse
def test_a_run_that_starts_and_stops_off_the_grid_resumes_to_the_same_bits(tmp_path):
    small_run(t0=0.4, t1=0.7, save_at=[0.45, 0.7], checkpoint=mv.Checkpoint(tmp_path))
    options = {"t0": 0.4, "t1": 1.3, "save_at": [0.45, 0.7, 0.72, 1.3]}
    resumed = small_run(checkpoint=mv.Checkpoint(tmp_path), **options)
    assert_array_equal(resumed.xs, small_run(**options).xs)


def test_a_fault_is_remembered_after_a_resume(tmp_path):
    class Early(Levy):
        def levy_measure(self):
            return mv.CompoundPoisson(lambda t, x, mu: 2.0 * (t < 0.5), mv.Normal(), bound=1.0)

    options = {"model": Early(), "checkpoint": mv.Checkpoint(tmp_path), "throw": False}
    assert not small_run(**options).ok
    assert not small_run(t1=2, save_at=[1, 2], **options).ok


@pytest.mark.parametrize("name", ["run[1]", "a*?#%20\\é\n", "x.orbax-checkpoint-tmp", "x" * 250])
def test_any_legal_name_works(tmp_path, name):
    checkpoint = mv.Checkpoint(tmp_path / name / name)
    small_run(checkpoint=checkpoint)
    resumed = small_run(t1=2, save_at=[1, 2], checkpoint=checkpoint)
    mv.save(tmp_path / f"{name}.nc", resumed)
    assert_array_equal(mv.load(tmp_path / f"{name}.nc").final, small_run(t1=2).final)
    assert sorted(path.name for path in (checkpoint.directory / "steps").iterdir()) == ["1", "2"]


def wrapped(cause):
    """Orbax reports a failed read of an array as a plain Exception."""
    error = Exception("Encountered error while reading array index")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "kind", "words"),
    [
        (MemoryError(), MemoryError, "Memory ran out"),
        (wrapped(RuntimeError("RESOURCE_EXHAUSTED: Out of memory")), MemoryError, "Memory ran out"),
        (PermissionError(errno.EACCES, "Permission denied"), OSError, "Permission denied"),
        (wrapped(ValueError("RESOURCE_EXHAUSTED: Too many open files")), OSError, "open files"),
        (TypeError("a new Orbax takes other arguments"), OSError, "other arguments"),
    ],
)
def test_a_failed_read_is_not_blamed_on_the_checkpoint(tmp_path, monkeypatch, error, kind, words):
    def fail(*args, **kwargs):
        raise error

    whole = small_run(checkpoint=mv.Checkpoint(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(ocp.CheckpointManager, "restore", fail)
        with pytest.raises(kind, match=words) as caught:
            small_run(checkpoint=mv.Checkpoint(tmp_path))
    assert "left as it was" in str(caught.value)
    assert_array_equal(small_run(checkpoint=mv.Checkpoint(tmp_path)).final, whole.final)


@pytest.mark.parametrize("file", ["progress/metadata", "arrays/manifest.ocdbt"])
@pytest.mark.parametrize("ends", [[1], [1, 2]])
def test_the_advice_for_a_damaged_one_works_and_deletes_nothing(tmp_path, file, ends):
    def run(count):
        return small_run(t1=ends[count - 1], save_at=ends[:count], checkpoint=checkpoint).final

    checkpoint, last = mv.Checkpoint(tmp_path / "run"), tmp_path / "run" / "steps" / str(len(ends))
    whole = [run(count + 1) for count in range(len(ends))][-1]
    (last / file).write_bytes((last / file).read_bytes()[:20])
    then = "the one before" if len(ends) > 1 else "its start"
    with pytest.raises(ValueError, match=f"damaged.*move it out of.*resumes from {then}"):
        run(len(ends))
    last.rename(tmp_path / "aside")
    assert_array_equal(run(len(ends)), whole)
