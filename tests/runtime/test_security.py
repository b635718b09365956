import getpass
import os
import ssl
import subprocess

import pytest
import trustme

from gridmend.cli import main
from gridmend_sim.broker import free_port
from support.live import Controllers, Service, listening, until

PASSWORD = "correct horse battery"


@pytest.fixture
def secured(mosquitto, tmp_path):
    """Mosquitto with a listener for passwords, one for certificates, and one with a wrong name."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other-ca.pem")
    for file, name in (("server", "127.0.0.1"), ("misnamed", "broker.test"), ("client", "a.test")):
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(tmp_path / file)
    (tmp_path / "password").write_text(PASSWORD + "\r\n", encoding="utf-16")
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "ops", PASSWORD], check=True
    )
    ports = {name: free_port() for name in ("password", "certificate", "misnamed")}
    lines = ["per_listener_settings true", f"user {getpass.getuser()}"]
    for name, port in ports.items():
        key = tmp_path / ("misnamed" if name == "misnamed" else "server")
        lines += [f"listener {port} 127.0.0.1", f"certfile {key}", f"keyfile {key}"]
        lines += {
            "password": [f"password_file {tmp_path / 'users'}"],
            "certificate": [
                f"cafile {tmp_path / 'ca.pem'}",
                "require_certificate true",
                "allow_anonymous true",
            ],
            "misnamed": ["allow_anonymous true"],
        }[name]
    (tmp_path / "mosquitto.conf").write_text("\n".join(lines) + "\n")
    with subprocess.Popen([mosquitto, "-c", tmp_path / "mosquitto.conf"]) as process:
        try:
            until(lambda: all(map(listening, ports.values())))
            yield ports
        finally:
            process.kill()


@pytest.mark.parametrize("login", ["file", "environment", "certificate"])
def test_a_restoration_over_tls(secured, feeder, tmp_path, login):
    def configure(client):
        client.tls_set(tmp_path / "ca.pem")
        client.username_pw_set("ops", PASSWORD)

    flags = {
        "file": ["--username", "ops", "--password-file", tmp_path / "password"],
        "environment": ["--username", "ops"],
        "certificate": ["--cert-file", tmp_path / "client"],
    }[login]
    env = os.environ | {"GRIDMEND_PASSWORD": PASSWORD * (login == "environment")}
    url = f"mqtts://127.0.0.1:{secured['certificate' if login == 'certificate' else 'password']}"
    with (
        Controllers(feeder().network, secured["password"], configure) as field,
        Service(tmp_path, url, "--ca-file", tmp_path / "ca.pem", *flags, env=env) as service,
    ):
        service.await_ready()
        field.trip("1-2")
        field.fault("bus:8")
        field.obey(4)
        assert field.await_plan("done")["served_kw"] == 3515
    for path in (service.log_path, *service.state_dir.iterdir()):
        assert PASSWORD.encode() not in path.read_bytes()


@pytest.mark.parametrize(
    ("listener", "authority", "cause"),
    [
        ("password", "other-ca.pem", "certificate verify failed"),
        ("misnamed", "ca.pem", "IP address mismatch"),
        ("password", "ca.pem", "Not authorized"),
    ],
)
def test_a_wrong_certificate_or_password_is_refused(secured, tmp_path, listener, authority, cause):
    url, env = f"mqtts://127.0.0.1:{secured[listener]}", os.environ | {"GRIDMEND_PASSWORD": "wr0ng"}
    flags = ["--ca-file", tmp_path / authority, "--username", "ops"]
    with Service(tmp_path, url, *flags, env=env) as service:
        until(lambda: cause in service.log(), cause)
        assert service.get("/readyz") == (503, "no link to the broker\n")
        assert "wr0ng" not in service.log()


@pytest.mark.parametrize(
    ("listener", "authority", "said"),
    [
        ("certificate", "ca.pem", "its certificate is good"),
        ("misnamed", "ca.pem", "use the host name"),
        ("password", "other-ca.pem", "as ca_file"),
        ("password", "ca.pem", "check username"),
    ],
)
def test_the_doctor_says_why_it_is_refused(secured, tmp_path, capsys, listener, authority, said):
    words = ["doctor", "--network", "baran-wu-33", "--site", "t", "--listen", "0.01"]
    words += ["--broker", f"mqtts://127.0.0.1:{secured[listener]}", "--state-dir", tmp_path]
    words += ["--ca-file", tmp_path / authority, "--cert-file", tmp_path / "client"]
    assert main([*map(str, words)]) == 1
    assert said in capsys.readouterr().out


@pytest.mark.parametrize("form", ["comment", "utf-16", "der"])
def test_an_authority_is_read_however_it_is_saved(secured, tmp_path, capsys, form):
    pem = (tmp_path / "ca.pem").read_text()
    commented = f"# Zürcher Elektrizitätswerk, Főtanúsítvány\n{pem}"
    data = {"comment": commented.encode(), "utf-16": commented.encode("utf-16")}
    (tmp_path / "saved").write_bytes(data.get(form) or ssl.PEM_cert_to_DER_cert(pem))
    words = ["doctor", "--network", "baran-wu-33", "--site", "t", "--listen", "0.01"]
    words += ["--broker", f"mqtts://127.0.0.1:{secured['certificate']}", "--state-dir", tmp_path]
    main([*map(str, [*words, "--ca-file", tmp_path / "saved", "--cert-file", tmp_path / "client"])])
    assert "its certificate is good" in capsys.readouterr().out


def test_a_password_in_the_url_is_refused_without_being_repeated(capsys):
    assert main(["status", "--site", "t", "--broker", "mqtt://ops:s3cret@127.0.0.1:1"]) == 2
    said = capsys.readouterr().err
    assert "not in the URL" in said
    assert "s3cret" not in said
