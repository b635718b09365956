"""The systemd unit does not restart a service that exits 2, so only bad settings may do that."""

import resource
import socket
import subprocess

import pytest

from gridmend_sim.broker import free_port
from support.live import Service


@pytest.fixture
def serve(tmp_path):
    def run(*flags, **options):
        service = Service(tmp_path, f"mqtt://127.0.0.1:{free_port()}", *flags)
        done = subprocess.run(service.command, capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr
        return done.returncode, done.stderr

    return run


def test_a_busy_port_exits_1(serve):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        code, said = serve("--http", f"127.0.0.1:{busy.getsockname()[1]}")
    assert code == 1 and "address already in use" in said


def test_a_disk_with_no_room_exits_1(serve):
    code, said = serve(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    assert code == 1 and "journal.sqlite" in said


def test_a_file_in_place_of_the_state_folder_exits_2(serve, tmp_path):
    (tmp_path / "state").touch()
    code, said = serve()
    assert code == 2 and "cannot be the state folder" in said
