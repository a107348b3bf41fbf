"""TLS, the token and the rule about addresses. Every socket here is on loopback."""

import shutil
import ssl
import subprocess
import urllib.error
import urllib.request

import grpc
import pytest
from served import CAMERA

from berthsight import Client, Credentials, Refusal, Unreachable
from berthsight.cli.credentials import credentials_from_options
from berthsight.errors import InputError
from berthsight.service.access import Address, require_protection
from berthsight.service.server import server as server_module
from berthsight.service.server.server import Server

TOKEN = "correct-horse-battery-staple"


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Self-signed certificates and their keys, by name."""
    if not shutil.which("openssl"):
        pytest.skip("the openssl program is not installed")
    folder = tmp_path_factory.mktemp("pem")
    for name in ("server", "client", "stranger"):
        command = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} "
            f"-addext subjectAltName=IP:127.0.0.1 -out {name}.crt -keyout {name}.key"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return {path.stem: (path, path.with_suffix(".key")) for path in folder.glob("*.crt")}


def scrape(url, context=None, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    return opener.open(urllib.request.Request(url, headers=headers)).read()


@pytest.mark.parametrize("text", ["127.0.0.1:1", "127.8.9.1:1", "localhost:1", "[::1]:1"])
def test_loopback_needs_no_protection(text):
    assert Address.parse(text).is_loopback
    require_protection(Address.parse(text), Credentials(), allow_unprotected=False)


@pytest.mark.parametrize("text", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1", "127.0.0.1.example:1"])
def test_any_other_address_needs_a_token_tls_or_the_flag(text, pem):
    address = Address.parse(text)
    with pytest.raises(InputError, match="--allow-unprotected"):
        require_protection(address, Credentials(), allow_unprotected=False)
    require_protection(address, Credentials(), allow_unprotected=True)
    require_protection(address, Credentials(token=TOKEN), allow_unprotected=False)
    require_protection(address, Credentials(*pem["server"]), allow_unprotected=False)


@pytest.mark.parametrize("port", ["listen", "metrics"])
def test_the_server_refuses_either_port_before_it_opens_any(port, monkeypatch):
    monkeypatch.setattr(server_module.grpc, "server", lambda *_, **__: pytest.fail("a port was about to open"))
    monkeypatch.setattr(server_module, "MetricsPort", lambda *_: pytest.fail("a port was about to open"))
    with pytest.raises(InputError, match="open to other machines"):
        Server([], **{port: "0.0.0.0:0"})


@pytest.mark.parametrize("text", ["", "50051", ":50051", "localhost", "localhost:70000", "unix:/socket", "::1:5"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_port_in_use_is_refused_under_any_name(server, host):
    with pytest.raises(InputError, match="in use"):
        Server([], server.address.replace("127.0.0.1", host))


def test_the_token_guards_calls_and_metrics_but_not_health(telescope_model):
    with Server([telescope_model], credentials=Credentials(token=TOKEN), metrics="127.0.0.1:0") as server:
        for wrong in (None, Credentials(token=TOKEN + "s")):
            client = Client(server.address, wrong)
            client.wait_until_serving(0)
            for call in (client.targets, lambda client=client: client.stream("", CAMERA)):
                with pytest.raises(Refusal) as refusal:
                    call()
                assert refusal.value.code is grpc.StatusCode.UNAUTHENTICATED
        with Client(server.address, Credentials(token=TOKEN)).stream("", CAMERA) as stream:
            assert stream.target.name == "telescope"

        url = f"http://{server.metrics_address}/metrics"
        with pytest.raises(urllib.error.HTTPError, match="401"):
            scrape(url)
        assert b"berthsight_models 1" in scrape(url, Authorization=f"Bearer {TOKEN}")


def test_tls_admits_only_callers_who_speak_it_and_trust_the_server(telescope_model, pem):
    with Server([telescope_model], credentials=Credentials(*pem["server"])) as server:
        assert Client(server.address, Credentials(authority=pem["server"][0])).targets()
        for wrong in (None, Credentials(authority=pem["stranger"][0])):
            with pytest.raises(Unreachable):
                Client(server.address, wrong).targets()


def test_mutual_tls_admits_only_certified_callers_on_both_ports(telescope_model, pem):
    own, trusted = Credentials(*pem["server"], authority=pem["client"][0]), pem["server"][0]
    with Server([telescope_model], credentials=own, metrics="127.0.0.1:0") as server:
        assert Client(server.address, Credentials(*pem["client"], trusted)).targets()
        for wrong in (Credentials(authority=trusted), Credentials(*pem["stranger"], trusted)):
            with pytest.raises(Unreachable):
                Client(server.address, wrong).targets()

        url, context = f"https://{server.metrics_address}/metrics", ssl.create_default_context(cafile=trusted)
        with pytest.raises(OSError):
            scrape(url, context)
        context.load_cert_chain(*pem["client"])
        assert b"berthsight_models 1" in scrape(url, context)


def test_unusable_credentials_are_named(pem, tmp_path):
    with pytest.raises(InputError, match=r"stranger\.key"):
        Credentials(pem["server"][0], pem["stranger"][1])
    with pytest.raises(InputError, match=r"absent\.pem"):
        Credentials(authority=tmp_path / "absent.pem")
    with pytest.raises(InputError, match=r"client\.crt is of no use alone; give its private key"):
        Credentials(pem["client"][0])
    with pytest.raises(InputError, match="own certificate"):
        Server([], credentials=Credentials(authority=pem["client"][0]))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_as_editors_save_it(tmp_path, encoding):
    (file := tmp_path / "token").write_bytes(f"{TOKEN}\r\n".encode(encoding))
    assert credentials_from_options(None, None, None, file).token == TOKEN


def test_an_empty_token_is_an_error_and_not_an_open_door(monkeypatch):
    monkeypatch.setenv("BERTHSIGHT_TOKEN", "")
    with pytest.raises(InputError, match="BERTHSIGHT_TOKEN: the token must be at least 16"):
        credentials_from_options(None, None, None, None)
