"""After Ctrl-C or a failure to write, every command leaves its earlier outputs as they were."""

import errno
import itertools
import os
import pkgutil
import signal
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pytest
from nightly import fitted_model, prepare, readings, snapshot

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main
from mogptk_mohsm._cli.files import write_together

pytestmark = pytest.mark.slow

FIT = "fit history.csv -o . -q -P 1 -Q 1 --effort quick"
PREDICT = "predict model.mohsm --ahead 2 -o forecast.csv"
UPDATE = "update model.mohsm night0.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder with earlier results, under Python's own handler of Ctrl-C."""
    monkeypatch.chdir(tmp_path)
    prepare(tmp_path)
    for name in ("filled.csv", "plot.png", "forecast.csv"):
        (tmp_path / name).write_text("earlier")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield tmp_path
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


@pytest.fixture
def instant_fit(monkeypatch):
    module = pkgutil.resolve_name("mogptk_mohsm._cli.fit")
    monkeypatch.setattr(module, "fit_completely", lambda *_, **__: fitted_model())


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def swallowed_ctrl_c():
    """A callback from compiled code drops any exception like this."""
    with suppress(BaseException):
        ctrl_c()


def keyboard_interrupt():
    raise KeyboardInterrupt


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def trip(monkeypatch, name, action, call=0):
    """Run the action before one call of the named function. The returned list records that."""
    owner_name, _, attribute = name.rpartition(".")
    owner = pkgutil.resolve_name(owner_name)
    original, calls, tripped = getattr(owner, attribute), itertools.count(), []

    def patched(*args, **options):
        if next(calls) == call:
            tripped.append(True)
            action()
        return original(*args, **options)

    monkeypatch.setattr(owner, attribute, patched)
    return tripped


SEARCH = "mogptk_mohsm._search.trials.map_estimate"
PARSER = "mogptk_mohsm._tables.files.delimited._PrefixedStream.read"


@pytest.mark.parametrize(
    ("command", "function", "action"),
    [
        ("inspect history.csv", PARSER, ctrl_c),
        ("inspect history.csv", PARSER, swallowed_ctrl_c),
        (FIT, SEARCH, ctrl_c),
        (FIT, SEARCH, keyboard_interrupt),
        (FIT + " -o new/folder", SEARCH, ctrl_c),
        (FIT, "mogptk_mohsm._stages.outliers.Outliers.refine", ctrl_c),
        (FIT, "mogptk_mohsm._cli.fit.evaluate", ctrl_c),
        (PREDICT, "mogptk_mohsm._cli.predict.as_csv", ctrl_c),
        (UPDATE, PARSER, ctrl_c),
        (UPDATE, "mogptk_mohsm._cli.update.as_csv", swallowed_ctrl_c),
    ],
)
def test_ctrl_c_ends_a_command_with_130(command, function, action, folder, monkeypatch, capsys):
    before = snapshot(folder)
    trip(monkeypatch, function, action)
    assert main(command.split()) == 130
    assert capsys.readouterr().err.endswith("mohsm: interrupted\n")
    assert snapshot(folder) == before


@pytest.mark.parametrize("command", [PREDICT, UPDATE])
@pytest.mark.parametrize("function", ["os.fsync", "os.replace"])
@pytest.mark.parametrize(("action", "status"), [(ctrl_c, 130), (full_disk, 1)])
def test_writing_may_stop_at_any_step(command, function, action, status, folder):
    before = snapshot(folder)
    for call in itertools.count():
        with pytest.MonkeyPatch.context() as monkeypatch:
            tripped = trip(monkeypatch, function, action, call)
            result = main(command.split())
        if not tripped:
            break
        assert result == status and snapshot(folder) == before
    assert call and result == 0 and snapshot(folder)["forecast.csv"] != b"earlier"
    assert not list(folder.glob(".*"))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(("command", "status"), [(UPDATE, 0), ("predict model.mohsm", 1)])
def test_a_full_standard_output_fails_only_a_command_whose_result_it_is(command, status):
    with suppress(OSError), open("/dev/full", "w") as full, redirect_stdout(full):
        result = main(command.split())
    assert result == status


def test_a_fit_that_cannot_save_its_model_writes_nothing(instant_fit, folder, monkeypatch, capsys):
    before = snapshot(folder)
    trip(monkeypatch, "numpy.savez_compressed", full_disk)
    assert main([*FIT.split(), "--holdout", "0"]) == 1
    assert "cannot write model.mohsm: No space left" in capsys.readouterr().err
    assert snapshot(folder) == before


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_a_failed_rename_brings_replaced_and_removed_files_back(
    has_hard_links, folder, monkeypatch
):
    original = os.replace

    def replace(source, target):
        if target.name == "model.mohsm":
            full_disk()
        original(source, target)

    monkeypatch.setattr(os, "replace", replace)
    if not has_hard_links:
        monkeypatch.setattr(os, "link", lambda *_: full_disk())
    before = snapshot(folder)
    contents = {Path(name): b"new" for name in ("filled.csv", "sd.csv", "model.mohsm")}
    with pytest.raises(OSError, match="cannot write .*model.mohsm"):
        write_together(contents, [Path("plot.png")])
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o night0.csv", "it is a file"),
        ("-o night0.csv/out", "cannot write night0.csv/out"),
        ("-o taken", "sd.csv: it is a folder"),
        ("--report taken", "taken: it is a folder"),
        ("-o new/folder", "No space left"),
    ],
)
def test_an_unwritable_output_is_refused_before_the_fit(
    flags, message, folder, monkeypatch, capsys
):
    (folder / "taken/sd.csv").mkdir(parents=True)
    before = snapshot(folder)
    monkeypatch.setattr(mm.MOHSM, "fit", lambda *_, **__: pytest.fail("the fit began"))
    if "space" in message:
        trip(monkeypatch, "pathlib.Path.write_bytes", full_disk)
    assert main(f"{FIT} {flags}".split()) == 1
    assert message in capsys.readouterr().err and snapshot(folder) == before


def test_a_new_fit_removes_the_results_that_it_outdates(instant_fit, folder, capsys):
    fit = [*FIT.split(), "--holdout", "0"]
    assert main([*fit, "--report"]) == 0 and main(UPDATE.split()) == 0
    outdated = {"report.html", "flags.csv", "forecast.csv"}
    assert outdated <= set(snapshot(folder))
    assert main(fit) == 0
    assert not outdated & set(snapshot(folder)) and "Removed" in capsys.readouterr().out
    for name in outdated:
        (folder / name).write_text("the user's own")
    assert main(fit) == 0
    assert outdated <= set(snapshot(folder))


def test_a_fit_in_groups_stops_at_ctrl_c_and_else_leaves_no_old_model(folder, monkeypatch):
    monkeypatch.setattr("mogptk_mohsm._imputation.groups.MAX_CHANNELS", 1)
    monkeypatch.setattr("mogptk_mohsm._parallel.threads.available", lambda: 1)
    table = readings()[:30]
    table.iloc[10, 0] = np.nan
    table.to_csv("history.csv")
    before = snapshot(folder)
    trip(monkeypatch, SEARCH, ctrl_c)
    assert main(FIT.split()) == 130 and snapshot(folder) == before
    assert main(FIT.split()) == 0
    assert set(before) - set(snapshot(folder)) == {"model.mohsm", "plot.png"}
