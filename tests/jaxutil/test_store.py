import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from crucjax.jaxutil import fingerprint, rehearsal, stages, store
from crucjax.jaxutil.compile import program

TRACED = []


@program("power")
def raised(x, power):
    TRACED.append("raised")
    return {"values": x**power, "weak": jnp.asarray(1.0)}


@program()
def total(found):
    TRACED.append("total")
    return found["values"].sum() * found["weak"]


def work(power, x):
    return total(raised(x, power))


def cut_to_fit(power, x):
    return work(power, np.ones(stages.room_for(total(raised(x, power)), 100)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty store, in a process that forgets nothing but this file's programs."""
    monkeypatch.setenv("CRUCJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(store, "_programs", {})
    monkeypatch.setattr(rehearsal, "_rehearsed", set())
    TRACED.clear()
    return tmp_path


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that were compiled since it was last cleared."""
    names, original = [], store.Store._compile
    monkeypatch.setattr(
        store.Store,
        "_compile",
        lambda self, name, low: names.append(name) or original(self, name, low),
    )
    return names


def afresh(function, *arguments):
    """As in a new process."""
    store.forget()
    rehearsal._rehearsed.clear()
    with store.storing():
        return function(*arguments)


def test_a_stored_program_is_not_compiled_again_and_takes_other_values(compiled):
    assert afresh(work, 2, np.arange(3.0)) == 5
    assert afresh(work, 2, np.arange(1.0, 4)) == 14
    assert len(compiled) == 2


@pytest.mark.parametrize(
    ("power", "x", "answer"),
    [(3, np.arange(3.0), 9), (2, np.arange(4.0), 14), (2, np.arange(3, dtype=np.float32), 5)],
)
def test_other_settings_shapes_and_types_get_their_own(power, x, answer):
    afresh(work, 2, np.arange(3.0))
    found = afresh(work, power, x)
    assert (found, found.dtype) == (answer, x.dtype)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (fingerprint, "LOADED_SOURCE", "other code"),
        (fingerprint, "_processor", lambda: "another processor"),
        (jax, "__version__", "99"),
    ],
)
def test_other_code_versions_and_processors_share_nothing(
    compiled, monkeypatch, module, name, value
):
    afresh(raised, np.ones(2), 2)
    monkeypatch.setattr(module, name, value)
    afresh(raised, np.ones(2), 2)
    assert len(set(compiled)) == 2


def test_nor_do_other_settings_of_jax(compiled):
    afresh(raised, np.ones(2), 2)
    with jax.default_matmul_precision("highest"):
        afresh(raised, np.ones(2), 2)
    assert len(set(compiled)) == 2


def test_code_that_changed_under_a_live_process_stores_nothing(folder, monkeypatch):
    monkeypatch.setattr(fingerprint, "source", lambda: "edited since")
    assert afresh(work, 2, np.ones(2)) == 2
    assert not list(folder.iterdir())


def test_closures_of_one_name_are_not_confused():
    scaled = [program()(lambda x, k=k: k * x) for k in (2, 3)]
    assert [afresh(one, np.float64(1)) for one in scaled] == [2, 3]


def test_an_entry_that_does_not_load_is_replaced(compiled):
    afresh(raised, np.ones(2), 2)
    with store.storing():
        store.active().shelf.write(compiled[0], pickle.dumps((False, b"nonsense", None, None)))
    for _ in range(2):
        assert afresh(raised, np.full(2, 3.0), 2)["values"].tolist() == [9, 9]
    assert len(compiled) == 2


def test_so_is_one_that_fails_when_it_runs(monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")

    afresh(raised, np.ones(2), 2)
    monkeypatch.setattr(store.serialize_executable, "deserialize_and_load", lambda *_, **__: broken)
    assert afresh(raised, np.full(2, 3.0), 2)["values"].tolist() == [9, 9]


def test_nothing_is_stored_outside_the_block_or_with_jaxs_cache_off(folder):
    work(2, np.ones(2))
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert afresh(work, 2, np.ones(2)) == 2
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(folder.iterdir())


def test_a_rehearsal_compiles_just_the_programs_that_then_run(compiled):
    def rehearsed(x):
        rehearsal.rehearse(work, 5, x)
        ready = len(store._programs)
        return ready, work(5, x), len(store._programs)

    assert afresh(rehearsed, np.ones(7)) == (2, 7, 2)
    assert afresh(rehearsed, np.full(7, 2.0)) == (2, 224, 2)
    assert (TRACED, len(compiled)) == (["raised", "total"], 2)


def test_a_rehearsal_ends_where_shapes_depend_on_the_data(compiled):
    afresh(rehearsal.rehearse, cut_to_fit, 1, np.ones(3))
    assert len(compiled) == 2
