"""The folder that `flwr run` takes. It holds no key, plan or data, because Flower sends it to every node."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

import tomli_w
from pydantic import Field, ValidationError

from fedcausal.flower import FORMAT
from protocol.errors import InputError
from protocol.files import write_atomically
from protocol.section import Section, describe_faults
from protocol.stored import require_format

_PROJECT = "federated-study"
_HALVES = {"serverapp": "server", "clientapp": "client"}
_MODULE = '''"""Written by `fedcausal coordinator flower`. The code is that of this machine's own fedcausal."""

from fedcausal.flower.{half} import app

__all__ = ["app"]
'''


class RunSettings(Section):
    """The app's run configuration, which `flwr run --run-config` can override."""

    format: int = FORMAT
    federation: Path = Field(strict=False)
    proposal: str
    out: Path = Field(strict=False)
    wait: float = Field(gt=0, allow_inf_nan=True)


def read_run_settings(config: Mapping[str, object]) -> RunSettings:
    require_format(config.get("format"), "The Flower app")
    try:
        return RunSettings.model_validate(dict(config))
    except ValidationError as error:
        raise InputError(f"The Flower app's settings are wrong: {'; '.join(describe_faults(error))}") from None


def write_app(folder: Path, settings: RunSettings) -> None:
    files = {f"study_{half}.py": _MODULE.format(half=half) for half in _HALVES.values()}
    config = {name: str(value) if isinstance(value, Path) else value for name, value in settings}
    project = {
        "name": _PROJECT,
        "version": f"{FORMAT}.0.0",
        "description": "Carries a study's signed requests to its sites",
        "license": "Apache-2.0",
        # Flower may install whatever is listed here, and a public package named fedcausal would be a stranger's.
        "dependencies": [],
    }
    app = {
        "publisher": "fedcausal",
        # Anything else that is put in the folder later stays out of what the nodes are sent.
        "fab-include": list(files),
        "components": {component: f"study_{half}:app" for component, half in _HALVES.items()},
        "config": config,
    }
    files = {"pyproject.toml": tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}}), **files}
    if folder.exists() and not _may_be_written(folder):
        raise InputError(f"{folder} holds something else, and is left as it is. Name a new folder with --app.")
    for name, text in files.items():
        write_atomically(folder / name, text)


def _may_be_written(folder: Path) -> bool:
    """True of an empty folder, and of an app that was written here before."""
    try:
        if not any(folder.iterdir()):
            return True
        return bool(tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]["name"] == _PROJECT)
    except (OSError, ValueError, KeyError, TypeError):
        return False
