from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _own_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", "/home/pat")
    for name in ("STATE_DIRECTORY", "XDG_STATE_HOME", "MQTT_USERNAME", "MQTT_PASSWORD", "UNSET"):
        monkeypatch.delenv(name, raising=False)
