"""Whatever happens to a run, the same command ends with the images of an undisturbed one."""

import os
import random
import resource
import signal
import time

import psutil
import pytest

from support.runs import facetflow, image_difference, jobs_done, start

IMAGES = ("dirty.app", "psf", "residual.app", "restored.int")


def assert_undisturbed(output, finished):
    assert max(image_difference(output, finished.output, name) for name in IMAGES) < 1e-5
    assert not list(output.rglob("*.partial"))


def wait_for_stage(run):
    """The processes of the run, once a stage is among them."""
    while run.poll() is None:
        try:
            children = psutil.Process(run.pid).children(recursive=True)
            if any("--record" in child.cmdline() for child in children):
                return children
        except psutil.Error:
            continue
        time.sleep(0.01)
    raise AssertionError(run.stdout.read())


def have_ended(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(alive, processes))


def test_sigkill_at_many_moments(field, finished, tmp_path):
    chance = random.Random(1)
    for attempt in range(10):
        with start(tmp_path, "run", field.config) as run:
            children = wait_for_stage(run)
            if attempt:  # let one job end, then strike at once or inside the next
                next(line for line in run.stdout if jobs_done(line))
                time.sleep(chance.choice([0, chance.uniform(0, 0.1)]))
            children = psutil.Process(run.pid).children(recursive=True) or children
            (os.kill if attempt % 3 == 0 else os.killpg)(run.pid, signal.SIGKILL)
        assert run.returncode == -signal.SIGKILL
        assert have_ended(children)
        if (tmp_path / "results/work/cycle2/cube.h5").exists():  # too few jobs are left to be sure of striking one
            break
    assert attempt >= 3
    facetflow(tmp_path, "run", field.config)
    assert_undisturbed(tmp_path / "results", finished)


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_second_run_is_refused_and_a_signal_stops_the_first(field, tmp_path, send, number):
    with start(tmp_path, "run", field.config) as run:
        stages = wait_for_stage(run)
        os.killpg(run.pid, signal.SIGSTOP)
        try:
            assert f"process {run.pid}" in facetflow(tmp_path, "run", field.config, status=1)
        finally:
            os.killpg(run.pid, signal.SIGCONT)
        send(run.pid, number)
        printed = run.stdout.read()
    assert run.returncode == 128 + number
    assert printed.splitlines()[-1].startswith("Stopped")
    assert "Traceback" not in printed
    assert len(jobs_done(printed)) <= 1
    assert have_ended(stages)


def test_a_file_size_limit(field, finished, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    *_, where, message = facetflow(tmp_path, "run", field.config, status=1, preexec_fn=limit).splitlines()
    assert "Free some space" in message
    assert (tmp_path / where.rpartition(" ")[2]).read_text().strip().endswith(message)
    assert not list(tmp_path.rglob("*.partial"))
    facetflow(tmp_path, "run", field.config, "images")
    assert_undisturbed(tmp_path / "results", finished)


def truncate_unnoticed(path):
    times = path.stat().st_atime_ns, path.stat().st_mtime_ns
    os.truncate(path, path.stat().st_size // 2)
    os.utime(path, ns=times)


def overwrite_middle(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"\x7f" * 64)


@pytest.mark.parametrize(
    ("name", "damage", "first_job"),
    [
        ("cycle2/cube.h5", overwrite_middle, "normalize, cycle 2"),
        ("cycle2/assessment.json", truncate_unnoticed, "deconvolve, cycle 2"),
        ("jones/0.h5", truncate_unnoticed, "compute-jones, set 0"),
    ],
)
def test_a_damaged_file_is_made_again(field, finished, resumed, name, damage, first_job):
    damage(resumed / "results" / "work" / name)
    (resumed / "results/work/cycle2/.cube.h5.123.partial").touch()
    (resumed / "results/images/restored.int.fits").unlink()
    assert jobs_done(facetflow(resumed, "run", field.config, "images"))[0] == first_job
    assert_undisturbed(resumed / "results", finished)
