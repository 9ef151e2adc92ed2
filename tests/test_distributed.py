import socket
import sys

from helpers import ROOT, run


def test_two_ranks_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"
    address = "--master-addr=127.0.0.1", f"--master-port={port}"
    done = run(*launcher, *address, ROOT / "tests" / "two_ranks.py", GLOO_SOCKET_IFNAME="lo")
    checks = ["ddp", "fsdp", "shared_compress", "shared_distill", "shared_failure"]
    assert done.stdout.split()[-len(checks) :] == checks
    assert "strides" not in done.stderr
