"""Two roots that share their registry through a real etcd."""

import socket

import requests

from support import until


def start_etcd(lab, ports):
    clients, peers = (f"http://127.0.0.1:{port}" for port in ports)
    command = ["etcd", "--data-dir", lab.folder / "etcd", f"--initial-cluster=default={peers}"]
    command += [f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"]
    command += [f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}"]
    lab.start(command, "serving insecure client requests")
    return lab.processes[-1]


def test_roots_share_services_and_serve_on_without_etcd(lab):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = [a.getsockname()[1], b.getsockname()[1]]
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
