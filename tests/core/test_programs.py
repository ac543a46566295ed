"""Compiled programs on disk: found again, never stale, and never needed for a right answer."""

import concurrent.futures
import os
import stat

import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.core import compilation, naming, store
from jaxbin.core.versions import enable_x64
from jaxbin.models import SIS
from tests.support import QUARTIC, compilations, run_script

# The mean field's SIS on 4 neighbours is logistic.
LOGISTIC = 0.75 / (1 + (0.75 / 0.3 - 1) * np.exp(-3))
SOLVE = """
import jaxbin as jb
net = jb.Degrees.regular(4)
print(jb.solve(jb.models.SIS(1.0), net, [1.0], initial=0.3, closure="mf").density[0])
"""
SLOPE = """
import jaxbin as jb
net = jb.Degrees.regular(4)
state = jb.initial_state(net, initial=0.3, closure="mf")
print(jb.drift(jb.models.SIS(1.0), net, state).density)
"""


def new_process(monkeypatch):
    """All that a process remembers of its programs is here."""
    monkeypatch.setattr(compilation, "_PROGRAMS", {})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBIN_CACHE", str(tmp_path / "programs"))
    new_process(monkeypatch)
    return tmp_path / "programs"


def slope(model=None):
    """0.7·4·0.3·infection − 0.3."""
    state = jb.initial_state(QUARTIC, initial=0.3, closure="mf")
    return float(jb.drift(model or SIS(1.0), QUARTIC, state).density)


def test_a_second_process_traces_nothing_for_another_model():
    """Only a search holds the model's code. Two one-line programs probe XLA and start LAPACK."""
    script = """
import re, jax, jaxbin as jb
class Own(jb.Model):
    infection: float
    def rates(self, k, q):
        return self.infection * q, 1.0
model, net = {model}, jb.Degrees.regular(4)
traced = []
def note(event, _, fun_name="", **__):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        traced.append(re.sub("_[0-9a-f]{{32}}", "", fun_name))
jax.monitoring.register_event_duration_secs_listener(note)
found = [
    jb.steady_state(model, net, initial=0.3).density,  # LAPACK comes first, with nothing lowered
    jb.solve(model, net, [1.0], initial=0.3).density.item(),
    jb.fluctuations(model, net, initial=0.3).susceptibility,
    jb.fluctuations(model, net, [1.0], initial=0.3).susceptibility.item(),
    jb.langevin(model, net, [1.0], initial=0.3, size=1e4, seed=0).density.item(),
    jb.critical_point(model, net, "infection", bracket=(0.1, 1)).value,
]
print(*found)
print(*sorted(set(traced)))
"""
    first = run_script(script.format(model="jb.models.SIS(1.0)")).splitlines()
    second = run_script(script.format(model="Own(1.0)")).splitlines()
    assert second[0] == first[0]
    assert set(second[1].split()) - {"jit(<lambda>)", "jit(lu)"} == {"jit(_expand_rates)"}


def test_two_processes_may_fill_one_folder(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda _: run_script(SOLVE, JAXBIN_CACHE=str(tmp_path)), range(2)))
    outputs.append(run_script(SOLVE, JAXBIN_CACHE=str(tmp_path)))
    np.testing.assert_allclose(np.array(outputs, float), LOGISTIC, rtol=1e-7)
    assert {path.suffix for path in tmp_path.iterdir()} == {".program"}


@pytest.mark.slow
def test_jaxs_own_cache_may_be_on_as_well(tmp_path):
    """It has the programs by the second run, which must keep whole ones for the third."""
    jaxs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    jaxs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for ours in "abb":
        printed = run_script(SLOPE, JAXBIN_CACHE=str(tmp_path / ours), **jaxs)
        assert float(printed) == pytest.approx(0.54)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-99] + bytes(50) + b[-49:]],
    ids=["truncated", "empty", "overwritten"],
)
def test_a_damaged_entry_is_replaced(damage, folder, monkeypatch):
    slope()
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    for compiles in (True, False):
        new_process(monkeypatch)
        with compilations() as compiled:
            assert slope() == pytest.approx(0.54)
        assert bool(compiled) == compiles


@pytest.mark.parametrize("code", ["EROFS", "ENOSPC"])
@pytest.mark.parametrize("step", ["os.open", "os.replace"])
def test_a_read_only_or_full_disk_costs_only_speed(step, code, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code)

    monkeypatch.setattr(step, refuse)
    assert slope() == pytest.approx(0.54)
    assert list(folder.iterdir()) == []


def test_a_program_that_returns_a_module_is_found_again(folder, monkeypatch):
    game, found = jb.models.Game([[1, 0.5], [1.3, 0]], 0.001), []
    for _ in range(2):
        new_process(monkeypatch)
        with compilations() as compiled:
            found.append(jb.replicator(game, QUARTIC, [1e6], initial=0.6).density[0])
    assert found == pytest.approx([0.25, 0.25])
    assert compiled == []


def test_the_folder_may_be_turned_off_or_unusable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for choice in ("0", "file/programs"):
        monkeypatch.setenv("JAXBIN_CACHE", choice)
        new_process(monkeypatch)
        assert slope() == pytest.approx(0.54)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_entries_are_private_and_others_are_not_run(folder, monkeypatch):
    store.write("name", b"content")
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]
    assert store.read("name") == b"content"
    entry.rename(entry := entry.with_stem("other"))
    assert store.read("other") is None
    entry.rename(entry := entry.with_stem("name"))
    entry.chmod(0o620)
    assert store.read("name") is None
    entry.chmod(0o600)
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert store.read("name") is None


def test_the_longest_unused_entries_go_first_and_no_other_file(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3 * 132)
    for age, name in enumerate("abc"):
        store.write(name, bytes(100))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(1000))
    store.read("a")
    store.write("d", bytes(100))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_a_name_changes_with_all_that_changes_a_program(monkeypatch):
    names = [naming.name_of(jb.Moments(2)), naming.name_of(jb.Moments(2, "power"))]
    with enable_x64(False):
        names.append(naming.name_of(jb.Moments(2)))
    for change in (
        lambda: monkeypatch.setattr(naming, "SOURCE", "edited"),
        lambda: monkeypatch.setattr(naming, "_versions", lambda: ["newer"]),
        lambda: monkeypatch.setattr(naming, "_processor", lambda: ["older"]),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
    ):
        change()
        names.append(naming.name_of(jb.Moments(2)))
    assert len(set(names)) == 7
    assert naming.name_of(jb.Moments(2)) == names[-1]


def test_a_users_code_is_never_found_by_name(folder, monkeypatch):
    for factor in (1.0, 2.0, 1.0):

        class Own(jb.Model):
            def rates(self, k, q, factor=factor):
                return factor * q, 1.0

        new_process(monkeypatch)
        with compilations() as compiled:
            assert slope(Own()) == pytest.approx(0.84 * factor - 0.3)
        with pytest.raises(naming.Unnameable):
            naming.name_of(jax.tree.structure(Own()))
    assert compiled == []  # it was found by what it does
