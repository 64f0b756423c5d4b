from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def uploads(monkeypatch):
    """Each upload to the mocked Hub, as its path in the repository and its commit message."""
    from huggingface_hub import HfApi

    def upload_folder(self, *, folder_path, commit_message, path_in_repo="", **options):
        assert (Path(folder_path) / "model.safetensors").exists()
        made.append((path_in_repo, commit_message))
        (job := Future()).set_result(None)
        return job

    made = []
    monkeypatch.setattr(HfApi, "create_repo", lambda *_, **__: SimpleNamespace(repo_id="a/model"))
    monkeypatch.setattr(HfApi, "upload_folder", upload_folder)
    return made
