"""Builds and runs one of the SOAP servers in stacks/: `soap_stack.py PORT STACK FOLDER`.

STACK is php, jax-ws, axis or asp.net, and FOLDER takes what is built. It prints a line with "ready"
or "started" once the server listens.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SOURCES = Path(__file__).resolve().parent / "stacks"
JAX_WS = "jaxws-rt jaxws-api jws-api jaxb-api jaxb-runtime javax.activation saaj-impl"
WSGEN = "jaxws-tools jaxb-jxc jaxb-xjc"
AXIS = "axis jaxrpc saaj commons-logging commons-discovery wsdl4j javax.activation javax.mail"


def java(main: str, jars: str) -> list[str]:
    """Compiles a server, and gives the start of a command that runs a class beside it."""
    path = ":".join([".", *(f"/usr/share/java/{jar}.jar" for jar in jars.split())])
    sources = [SOURCES / "Gauge.java", SOURCES / f"{main}.java"]
    subprocess.run(["javac", "-d", ".", "-cp", path, *sources], check=True)
    return ["java", "-XX:TieredStopAtLevel=1", "-Dsun.net.httpserver.nodelay=true", "-cp", path]


def build(stack: str, port: str) -> list[str]:
    """Gives the command that runs the server."""
    if stack == "php":
        return ["php", "-S", f"127.0.0.1:{port}", str(SOURCES / "gauges.php")]
    if stack == "axis":
        return [*java("Axis", AXIS), "gauges.Axis", port]
    if stack == "jax-ws":
        run = java("JaxWs", f"{JAX_WS} {WSGEN}")
        subprocess.run([*run, "com.sun.tools.ws.WsGen", "-cp", ".", "gauges.JaxWs"], check=True)
        return [*run, "gauges.JaxWs", port]
    Path("bin").mkdir()
    shutil.copy(SOURCES / "Gauges.asmx", ".")
    source = SOURCES / "AspNetHost.cs"
    subprocess.run(["mcs", "-r:System.Web", "-out:bin/AspNetHost.exe", source], check=True)
    return ["mono", "bin/AspNetHost.exe", port]


def main() -> None:
    port, stack, folder = sys.argv[1:]
    os.chdir(folder)
    command = build(stack, port)
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
