"""Running nerfstudio's commands: in this process, which saves their start-up, or as a user does."""

import copy
import importlib
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import torch
import tyro
from nerfstudio.configs.method_configs import all_methods
from nerfstudio.scripts import train as ns_train
from nerfstudio.utils import writer

from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.plugin.request import request_from
from nht_nerfstudio.run.settings import ANY_CAPTURE, resolve

SMALL = ("--pipeline.model.max-primitives", "1500", "--pipeline.model.pixel-strides", "2", "1")


def train_flags(capture, output, *flags, steps=12, vis="tensorboard"):
    words = ["--data", capture, "--output-dir", output, "--timestamp", "now", "--vis", vis]
    if steps is not None:
        words += ["--max-num-iterations", steps]
    return [str(word) for word in (*words, *flags)]


def parse(method, flags):
    """Parses the flags as ns-train does, but without building the parsers of all other methods."""
    default = copy.deepcopy(all_methods[method])
    return tyro.cli(tyro.conf.SuppressFixed[tyro.conf.FlagConversionOff[type(default)]], default=default, args=flags)


def settings_of(config, resumed=None):
    """What a parsed config comes to, on a capture of an ordinary size."""
    return resolve(request_from(config, resumed), ANY_CAPTURE)


def train(capture, output, *flags, method="nht-lite", small=SMALL, **options):
    """Runs ns-train in this process, and returns the path of the run's config.yml."""
    arguments = train_flags(capture, output, *small, "--experiment-name", "test", *flags, **options)
    config = parse(method, arguments)
    try:
        with mock.patch.object(sys, "argv", ["ns-train", method, *arguments]):
            ns_train.main(config)
    finally:
        for event_writer in writer.EVENT_WRITERS:
            if isinstance(event_writer, writer.TensorboardWriter):
                with suppress(OSError):  # A test may have filled its disk.
                    event_writer.tb_writer.close()
        writer.EVENT_WRITERS.clear()
        writer.EVENT_STORAGE.clear()
    return config.get_base_dir() / "config.yml"


def checkpoint(config):
    return read_checkpoint(checkpoint_of_run(config), torch.device("cpu"))


def assert_same_weights(first, second):
    for a, b in zip([*first.primitives, first.decoder], [*second.primitives, second.decoder], strict=True):
        assert torch.equal(a, b)


def command(name, *arguments):
    return [str(Path(sys.executable).with_name(name)), *map(str, arguments)]


def shell(name, *arguments, **options):
    """Runs an installed command, and returns it finished, with all that it printed as `stdout`."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(command(name, *arguments), text=True, timeout=300, **streams, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def ns_export():
    """Returns the module of ns-export. It loads Open3D, so only the tests that need that may import it."""
    return importlib.import_module("nerfstudio.scripts.exporter")
