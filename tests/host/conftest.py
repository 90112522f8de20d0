import os

import pytest

from pyagent.ebpf.compiler import find_bcc, import_bcc
from pyagent.host.instances import cgroup_root
from tests.host.rig import Rig


def _rig(folder):
    if not (os.geteuid() == 0 and find_bcc() and cgroup_root()):
        from tests.support import require  # slow to import under emulation

        require(False, "root, BCC and cgroup2")
    import_bcc()  # once, for all the children that load programs
    return Rig(folder)


@pytest.fixture
def rig(tmp_path):
    with _rig(tmp_path) as made:
        yield made


@pytest.fixture(scope="module")
def module_rig(tmp_path_factory):
    with _rig(tmp_path_factory.mktemp("host")) as made:
        yield made
