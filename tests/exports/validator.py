"""Khronos's validator of glTF files."""

import json
import subprocess
from pathlib import Path

import pytest

_MODULE = Path(__file__).parents[2] / "node_modules" / "gltf-validator"
_SCRIPT = """const [, validator, file] = process.argv;
require(validator).validateBytes(new Uint8Array(require("fs").readFileSync(file)))
  .then((report) => console.log(JSON.stringify(report.issues.messages)));"""
_WARNING = 1


def validation_errors(path):
    """Returns the errors and warnings. The validator does not know the attributes of KHR_gaussian_splatting."""
    if not _MODULE.is_dir():
        pytest.skip("needs Khronos's validator: run `npm ci`")
    messages = json.loads(subprocess.check_output(["node", "-e", _SCRIPT, _MODULE, path]))
    return [
        one
        for one in messages
        if one["severity"] <= _WARNING and "KHR_gaussian_splatting:" not in one.get("pointer", "")
    ]
