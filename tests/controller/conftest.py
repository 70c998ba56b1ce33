import pytest

from tests.controller.model.rig import RIGS


@pytest.fixture(autouse=True)
def no_controller_outlives_its_test(caplog, monkeypatch):
    # A model instance answers a probe at once or never.
    monkeypatch.setattr("ryu_apps.fabric.instances.START_PROBE_GAP", 0)
    yield
    while RIGS:
        RIGS.pop().stop()
    assert [record.exc_text for record in caplog.get_records("call") if record.exc_info] == []
