"""The JSON files that hold the results of the peers' tuning, and the tuning commands' options."""

import argparse
import json
from pathlib import Path
from typing import Any


def tuning_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of the UCI tables")
    parser.add_argument("--workers", type=int, default=2, help="processes")
    return parser.parse_args()


def read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def write(path: Path, table: dict[str, Any]) -> None:
    """Write one entry on each line, so that a diff shows which entries changed."""
    lines = (f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
