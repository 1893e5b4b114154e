"""Libraries that only some features need."""

import importlib
from types import ModuleType

_EXTRAS = {
    "matplotlib": "plot",
    "python_calamine": "files",
    "rich": "cli",
    "typer": "cli",
}


def optional_import(module: str, feature: str) -> ModuleType:
    """Import `module`, or say which extra to install for the `feature` that needs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {package}. In jaxdme's source folder, run: "
            f'pip install ".[{_EXTRAS[package]}]"'
        ) from error
