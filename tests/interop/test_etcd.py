"""Roots that share their registry through a real etcd."""

import select
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import requests

from support import BINARIES, until


def free_ports():
    """etcd cannot say which ports it took, so it is given two free ones."""
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [a.getsockname()[1], b.getsockname()[1]]


def start_etcd(lab, ports, *tls):
    clients, peers = (
        f"http{'s' if tls else ''}://127.0.0.1:{ports[0]}",
        f"http://127.0.0.1:{ports[1]}",
    )
    command = ["etcd", "--data-dir", lab.folder / "etcd", f"--initial-cluster=default={peers}"]
    command += [f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"]
    command += [f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}", *tls]
    lab.start(command, "serving client requests" if tls else "serving insecure client requests")
    return lab.processes[-1]


def require_login(url, password, **options):
    for method, body in [
        ("user/add", {"name": "root", "password": password}),
        ("role/add", {"name": "root"}),
        ("user/grant", {"user": "root", "role": "root"}),
        ("enable", {}),
    ]:
        requests.post(f"{url}/v3/auth/{method}", json=body, **options).raise_for_status()


def claim(router, name, path):
    toml = f"name = '{name}'\norigin = 'http://127.0.0.1:9'\npath = '{path}'"
    return router.call("POST", "services", data=toml)


def failure_to_start(lab, *options):
    command = [BINARIES / "cellway", "router", "--data", lab.folder / "refused", *options]
    command += [f"--{port}=127.0.0.1:0" for port in ["listen", "admin", "mesh"]]
    return subprocess.run(command, check=False, capture_output=True, text=True, timeout=60).stderr


def test_roots_share_services_and_serve_on_without_etcd(lab):
    ports = free_ports()
    etcd, origin = start_etcd(lab, ports), lab.origin_demo()
    registry = ["--registry", f"etcd://127.0.0.1:{ports[0]}/test"]
    first, second = (lab.router(name, *registry) for name in ["first", "second"])

    def register(router, name):
        toml = f"name = '{name}'\norigin = '{origin}'\npath = '/maps'"
        return router.call("POST", "services", data=toml)

    def services(router):
        return [service["name"] for service in router.call("GET", "services").json()]

    assert register(first, "maps").ok
    until("the other root has it", lambda: services(second) == ["maps"])
    assert register(second, "rival").status_code == 409

    etcd.kill()
    assert "cannot use etcd" in second.call("DELETE", "services/maps").json()["error"]
    second.process.terminate()
    second.process.wait()
    second = lab.router("second", *registry)
    assert requests.get(f"{second.listen}/maps?wsdl").ok

    start_etcd(lab, ports)
    assert second.call("DELETE", "services/maps").ok
    until("the other root has lost it", lambda: services(first) == [])


def test_of_two_roots_that_claim_a_path_at_once_only_one_gets_it(lab):
    ports = free_ports()
    start_etcd(lab, ports)
    roots = [lab.router(name, "--registry", f"etcd://127.0.0.1:{ports[0]}") for name in "ab"]

    def race(names, paths):
        with ThreadPoolExecutor() as pool:
            return sorted(reply.status_code for reply in pool.map(claim, roots, names, paths))

    for n in range(10):
        assert race([f"a{n}", f"b{n}"], [f"/same{n}"] * 2) == [200, 409]
        assert race([f"c{n}", f"d{n}"], [f"/c{n}", f"/d{n}"]) == [200, 200]


def test_a_root_logs_in_again_when_its_token_is_void_and_never_shows_the_password(lab):
    ports = free_ports()
    start_etcd(lab, ports)
    host, password = f"127.0.0.1:{ports[0]}", "hush/@:,word"
    root = lab.router("root", "--log=trace", "--registry", f"etcd://root:hush%2F@:,word@{host}")
    assert claim(root, "before", "/before").ok
    require_login(f"http://{host}", password)
    assert claim(root, "after", "/after").ok

    # Setting a password ends the user's tokens, as their expiry would.
    login = {"name": "root", "password": password}
    token = requests.post(f"http://{host}/v3/auth/authenticate", json=login).json()["token"]
    change = f"http://{host}/v3/auth/user/changepw"
    requests.post(change, json=login, headers={"Authorization": token}).raise_for_status()
    assert claim(root, "renewed", "/renewed").ok

    assert "wants a login" in failure_to_start(lab, "--registry", f"etcd://{host}")
    wrong = failure_to_start(lab, "--registry", f"etcd://root:hushed@{host}")
    assert "refuses the user or the password" in wrong
    assert (
        "hush" not in wrong + root.call("GET", "status").text + (lab.folder / "1.log").read_text()
    )


def test_a_login_by_certificate_is_refused_with_a_remedy_that_works(lab):
    def certificate(name, subject):
        cert, key = lab.folder / f"{name}.pem", lab.folder / f"{name}.key"
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-noenc",
        ]
        command += ["-subj", subject, "-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
        return str(cert), str(key)

    own, named = certificate("own", "/O=etcd"), certificate("named", "/CN=root")
    trusted = lab.folder / "trusted.pem"
    trusted.write_text("".join((lab.folder / f"{n}.pem").read_text() for n in ["own", "named"]))
    ports = free_ports()
    tls = ["--cert-file", own[0], "--key-file", own[1], "--trusted-ca-file", trusted]
    start_etcd(lab, ports, *tls, "--client-cert-auth")
    host = f"127.0.0.1:{ports[0]}"
    require_login(f"https://{host}", "hush", cert=own, verify=own[0])

    def showing(files):
        return ["--origin-ca", own[0], "--origin-cert", files[0], "--origin-key", files[1]]

    assert "no common name" in failure_to_start(lab, f"--registry=etcds://{host}", *showing(named))
    root = lab.router("root", f"--registry=etcds://root:hush@{host}", *showing(own))
    assert claim(root, "maps", "/maps").ok


def test_a_silent_endpoint_is_tried_only_once(lab):
    ports = free_ports()
    start_etcd(lab, ports)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hosts = f"127.0.0.1:{silent.getsockname()[1]},127.0.0.1:{ports[0]}"
        root = lab.router("root", "--registry", f"etcd://{hosts}")
        silent.accept()[0].close()
        assert all(claim(root, name, f"/{name}").ok for name in "abc")
        assert not select.select([silent], [], [], 0)[0], "no further connection has come"
