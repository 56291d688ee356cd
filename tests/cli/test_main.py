"""The `nht` command as a whole."""

import subprocess
import sys


def test_the_command_starts_without_torch():
    code = "import sys, nht_nerfstudio.cli.main; sys.exit('torch' in sys.modules or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_finding_poses_needs_no_torch():
    code = "import sys, nht_nerfstudio.sfm.sources; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
